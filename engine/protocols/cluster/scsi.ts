// The SCSI block commands (SPC-4, SBC-3) that libiscsi carries.
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError, type ErrorCode, hasCode } from '../../../config/errors.js';
import { COMMAND_BYTES, Operation, SCSI_SENSE_RESULT } from '../../../native/link.js';
import { IoBuffer } from '../../aio/buffer.js';
import { ConnectionLost } from '../remote/session.js';
import {
  checkWhole,
  Connection,
  type Facts,
  MAX_RANGE_BYTES,
  MAX_TRANSFER_BYTES,
  type Request,
} from './connection.js';
import type { LibraryLink } from './link.js';

const Code = {
  inquiry: 0x12,
  modeSense: 0x1a,
  synchronize: 0x35,
  unmap: 0x42,
  read: 0x88,
  write: 0x8a,
  writeSame: 0x93,
  serviceIn: 0x9e,
} as const;
const Command = { flags: 1, block: 2, unmapListBytes: 8, count: 10 } as const;
const UnmapList = { dataBytes: 0, descriptorBytes: 2, block: 8, count: 16, bytes: 24 } as const;
const Page = { serial: 0x80, limits: 0xb0, provisioning: 0xb2, all: 0x3f } as const;
const Capacity = { action: 0x10, lastBlock: 0, blockBytes: 8, flags: 14, isThin: 0x80, bytes: 32 } as const;
const BlockLimits = { transfer: 8, unmap: 20, writeSame: 36 } as const;
const Provisioning = { flags: 5, hasUnmap: 0x80, hasWriteSame: 0x40 } as const;
const Mode = { noDescriptors: 0x08, flags: 2, isWriteProtected: 0x80 } as const;
const Sense = { notReady: 2, illegalRequest: 5, unitAttention: 6, dataProtect: 7, aborted: 11 } as const;
const SenseCode = {
  badOperation: 0x2000,
  badField: 0x2400,
  noSpace: 0x2707,
  becomingReady: 0x0401,
  resetFamily: 0x29,
} as const;
const UNMAP_FLAG = 0x08;
const DEVICE_TYPE_MASK = 0x1f;
const REPLY_BYTES = 255;
const MAX_BLOCK_BYTES = 65_536;
const MAX_TRIES = 20;
const RETRY_STEP_MS = 25;

function blockCommand(code: number, block: number, count: number, flags = 0): Buffer {
  const command = Buffer.allocUnsafe(COMMAND_BYTES).fill(0);
  command[0] = code;
  command[Command.flags] = flags;
  command.writeUInt32BE(Math.floor(block / 2 ** 32), Command.block);
  command.writeUInt32BE(block >>> 0, Command.block + 4);
  command.writeUInt32BE(count, Command.count);
  return command;
}

function shortCommand(...bytes: number[]): Buffer {
  return Buffer.concat([Buffer.from(bytes)], COMMAND_BYTES);
}

function senseError(key: number, code: number): EngineError {
  let name: ErrorCode = 'EIO';
  if (key === Sense.dataProtect) name = code === SenseCode.noSpace ? 'ENOSPC' : 'EROFS';
  if (key === Sense.illegalRequest && (code === SenseCode.badOperation || code === SenseCode.badField))
    name = 'ENOTSUP';
  return new EngineError(
    name,
    `the target answered with sense key ${key}, code 0x${code.toString(16).padStart(4, '0')}`,
  );
}

/** Resolves to the bytes moved. It tries again while the target asks for that. */
async function execute(
  link: LibraryLink,
  operation: number,
  command: Buffer,
  data?: IoBuffer,
): Promise<number> {
  for (let tries = 1; ; tries++) {
    const outcome = await link.call(operation, 0, 0, data, command);
    if (outcome >= 0) return outcome;
    if (-outcome < SCSI_SENSE_RESULT) {
      if (-outcome !== constants.errno.EAGAIN || tries === MAX_TRIES)
        throw EngineError.fromErrno(outcome, 'the target refused');
    } else {
      const [key, code] = [(-outcome >> 16) & 0xf, -outcome & 0xffff];
      // A unit that was reset may have dropped its cache, just like one that restarted.
      if (key === Sense.unitAttention && code >> 8 === SenseCode.resetFamily)
        link.lose(new ConnectionLost('EIO', 'the unit was reset'));
      const isPassing =
        key === Sense.unitAttention ||
        key === Sense.aborted ||
        (key === Sense.notReady && code === SenseCode.becomingReady);
      if (!isPassing || tries === MAX_TRIES) throw senseError(key, code);
    }
    await sleep(tries * RETRY_STEP_MS);
  }
}

/** What the target leaves out, or does not know, reads as zeroes. */
async function ask(link: LibraryLink, command: Buffer, length = REPLY_BYTES): Promise<Buffer> {
  const reply = IoBuffer.allocate(length);
  await execute(link, Operation.read, command, reply).catch((error: unknown) => {
    if (!hasCode(error, 'ENOTSUP')) throw error;
  });
  return reply.bytes();
}

async function describeUnit(link: LibraryLink): Promise<{ facts: Facts; zeroesByUnmap: boolean }> {
  const page = (code: number): Promise<Buffer> =>
    ask(link, shortCommand(Code.inquiry, 1, code, 0, REPLY_BYTES));
  const unit = await ask(link, shortCommand(Code.inquiry, 0, 0, 0, REPLY_BYTES));
  if ((unit[0]! & DEVICE_TYPE_MASK) !== 0)
    throw new EngineError('ENOTSUP', 'it is not a disk. Check the LUN');
  const capacity = await ask(
    link,
    blockCommand(Code.serviceIn, 0, Capacity.bytes, Capacity.action),
    Capacity.bytes,
  );
  const blockBytes = capacity.readUInt32BE(Capacity.blockBytes);
  const sizeBytes = (Number(capacity.readBigUInt64BE(Capacity.lastBlock)) + 1) * blockBytes;
  if (
    blockBytes < 512 ||
    blockBytes > MAX_BLOCK_BYTES ||
    blockBytes & (blockBytes - 1) ||
    !Number.isSafeInteger(sizeBytes)
  )
    throw new EngineError('ENOTSUP', `it reports ${sizeBytes} bytes in blocks of ${blockBytes}`);
  const limits = await page(Page.limits);
  const thin =
    capacity[Capacity.flags]! & Capacity.isThin ? (await page(Page.provisioning))[Provisioning.flags]! : 0;
  const mode = await ask(link, shortCommand(Code.modeSense, Mode.noDescriptors, Page.all, 0, REPLY_BYTES));
  const within = (blocks: number, mostBytes: number): number =>
    Math.min(blocks * blockBytes || Infinity, mostBytes);
  const facts = {
    sizeBytes,
    blockBytes,
    serial: (await page(Page.serial)).toString('hex'),
    isWriteProtected: (mode[Mode.flags]! & Mode.isWriteProtected) !== 0,
    transferBytes: within(limits.readUInt32BE(BlockLimits.transfer), MAX_TRANSFER_BYTES),
    discardBytes:
      thin & Provisioning.hasUnmap ? within(limits.readUInt32BE(BlockLimits.unmap), MAX_RANGE_BYTES) : 0,
    zeroBytes: within(Number(limits.readBigUInt64BE(BlockLimits.writeSame)), MAX_RANGE_BYTES / 8),
  };
  return { facts, zeroesByUnmap: (thin & Provisioning.hasWriteSame) !== 0 };
}

export class ScsiConnection extends Connection {
  private readonly zeroBlock = IoBuffer.allocate(this.facts.blockBytes);
  private zeroesByUnmap = false;

  static override async open(link: LibraryLink): Promise<ScsiConnection> {
    await link.open();
    const { facts, zeroesByUnmap } = await describeUnit(link);
    const connection = new ScsiConnection(link, facts);
    connection.zeroesByUnmap = zeroesByUnmap;
    return connection;
  }

  override async send({ operation, offset, length, buffer, mayUnmap }: Request): Promise<void> {
    const { link, facts } = this;
    const [block, count] = [offset / facts.blockBytes, length / facts.blockBytes];
    if (buffer !== undefined) {
      const command = blockCommand(operation === Operation.read ? Code.read : Code.write, block, count);
      checkWhole(await execute(link, operation, command, buffer), buffer);
    } else if (operation === Operation.zero) {
      const flags = mayUnmap === true && this.zeroesByUnmap ? UNMAP_FLAG : 0;
      await execute(link, operation, blockCommand(Code.writeSame, block, count, flags), this.zeroBlock);
    } else if (operation === Operation.discard) {
      await this.unmap(block, count);
    } else {
      await execute(link, operation, shortCommand(Code.synchronize));
    }
  }

  private async unmap(block: number, count: number): Promise<void> {
    const list = IoBuffer.allocate(UnmapList.bytes);
    const bytes = list.bytes();
    bytes.writeUInt16BE(UnmapList.bytes - UnmapList.descriptorBytes, UnmapList.dataBytes);
    bytes.writeUInt16BE(UnmapList.bytes - UnmapList.block, UnmapList.descriptorBytes);
    bytes.writeBigUInt64BE(BigInt(block), UnmapList.block);
    bytes.writeUInt32BE(count, UnmapList.count);
    const command = shortCommand(Code.unmap);
    command[Command.unmapListBytes] = UnmapList.bytes;
    await execute(this.link, Operation.discard, command, list);
  }
}
