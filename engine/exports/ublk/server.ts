import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import type { Outcome } from '../../../native/index.js';
import type { BufferRecord, IoBuffer } from '../../aio/buffer.js';
import { Mapping, type MappingRecord } from '../../aio/mapping.js';
import type { Ring } from '../../aio/ring.js';
import type { Backend } from '../../block/backend.js';
import type { ExportServer, ServerContext } from '../export.js';
import { SizeWatch } from '../size-watch.js';
import {
  Descriptor,
  encodeOperation,
  IoCommand,
  IoOperation,
  MAX_TRANSFER_BYTES,
  RequestFlag,
  RequestType,
  SECTOR_BYTES,
} from './protocol.js';

/** One thread's share of a device. The descriptor and the tables are the controller's. */
export interface QueueShare {
  fd: number;
  asIoctl: boolean;
  /** The block device, if it has `recovery`. */
  recoverablePath: string | undefined;
  queues: { index: number; table: MappingRecord }[];
}

/** What the slots of one share have in common. */
interface Link {
  readonly ring: Ring;
  readonly backend: Backend;
  readonly fd: number;
  readonly commitOperation: number;
  retire(buffer: IoBuffer, outcome: Outcome): void;
}

/** The place of one tag of one queue. Its buffer is the kernel's from each command until that command completes. */
class Slot {
  private readonly command = new Int32Array(IoCommand.words);

  constructor(
    private readonly link: Link,
    queue: number,
    tag: number,
    private readonly descriptor: IoBuffer,
    private readonly buffer: IoBuffer,
  ) {
    this.command[IoCommand.queueAndTag] = queue | (tag << 16);
  }

  send(operation: number, result: number): void {
    const { link, command } = this;
    command[IoCommand.result] = result;
    link.ring.commandWithBuffer(link.fd, operation, command, IoCommand.address, this.buffer, this.completed);
  }

  private readonly completed = (outcome: Outcome): void => {
    if (outcome === 0) void this.serve();
    else this.link.retire(this.buffer, outcome);
  };

  private async serve(): Promise<void> {
    const { descriptor } = this;
    const flags = descriptor.getU32(Descriptor.typeAndFlags);
    const length = descriptor.getU32(Descriptor.sectorCount) * SECTOR_BYTES;
    const type = flags & RequestType.mask;
    let result = type === RequestType.read || type === RequestType.write ? length : 0;
    try {
      await this.perform(flags, descriptor.getU64(Descriptor.sector) * SECTOR_BYTES, length);
    } catch (error) {
      // The kernel gives most other numbers a meaning of its own, such as "try again".
      const { code, errno } = EngineError.from(error);
      result = code === 'ENOSPC' ? -errno : -constants.errno.EIO;
    }
    this.send(this.link.commitOperation, result);
  }

  private perform(flags: number, offset: number, length: number): Promise<void> {
    const { backend } = this.link;
    const durable = (flags & RequestFlag.forceUnitAccess) !== 0;
    switch (flags & RequestType.mask) {
      case RequestType.read:
        return backend.read(offset, this.buffer.slice(0, length));
      case RequestType.write:
        return backend.write(offset, this.buffer.slice(0, length), durable);
      case RequestType.flush:
        return backend.flush();
      case RequestType.discard:
        return backend.discard(offset, length, durable);
      case RequestType.writeZeroes:
        return backend.writeZeroes(
          offset,
          length,
          { mayUnmap: (flags & RequestFlag.noUnmap) === 0 },
          durable,
        );
      default:
        throw new EngineError('ENOTSUP', 'The device was not offered this request.');
    }
  }
}

/** One IOThread's part in a ublk export. Slots cannot be withdrawn: the kernel hands them back when the device stops. */
export class UblkServer implements ExportServer {
  private reserved: IoBuffer[] = [];
  private liveSlots = 0;
  private failure: EngineError | undefined;
  private endsExport = false;
  private recoverablePath: string | undefined;
  private waitingForRelease: (() => void)[] = [];
  private readonly sizes: SizeWatch;

  constructor(private readonly context: ServerContext) {
    this.sizes = new SizeWatch(context);
  }

  sizeBytes(): number {
    return this.context.backend.size;
  }

  nextSize(knownBytes: number): Promise<number | undefined> {
    return this.sizes.next(knownBytes);
  }

  /** Comes before `serve`. The caller keeps both until the thread is gone: see `Ring.hold` and `cancelCommandsOnExit`. */
  reserve({ queues }: QueueShare): { ringFd: number; memory: BufferRecord[] } {
    const { aio } = this.context.thread;
    const length = queues.reduce((sum, { table }) => sum + table.length / Descriptor.bytes, 0);
    this.reserved = Array.from({ length }, () => aio.buffers.take(MAX_TRANSFER_BYTES));
    return { ringFd: aio.requireRing().hold(), memory: this.reserved.map((buffer) => buffer.toRecord()) };
  }

  /** Throws if the kernel refuses a slot. */
  serve({ fd, asIoctl, recoverablePath, queues }: QueueShare): void {
    const { aio } = this.context.thread;
    const link: Link = {
      ring: aio.requireRing(),
      backend: this.context.backend,
      fd,
      commitOperation: encodeOperation(IoOperation.commitAndFetch, IoCommand.words, asIoctl),
      retire: this.retire,
    };
    const fetchOperation = encodeOperation(IoOperation.fetch, IoCommand.words, asIoctl);
    this.failure = undefined;
    this.recoverablePath = recoverablePath;
    for (const { index, table } of queues) {
      const descriptors = new Mapping(table);
      for (let tag = 0; tag < table.length / Descriptor.bytes; tag++) {
        const descriptor = descriptors.slice(tag * Descriptor.bytes, Descriptor.bytes);
        const slot = new Slot(link, index, tag, descriptor, this.reserved.pop()!);
        this.liveSlots++;
        slot.send(fetchOperation, -1);
      }
    }
    // Success is silent, but a refusal completes during the submission.
    link.ring.poll();
    this.checkAccepted();
    this.endsExport = true;
  }

  /** The controller is about to make the kernel hand the slots back. */
  expectRelease(): void {
    this.endsExport = false;
  }

  /** Resolves once the kernel holds no slot, and no request is in flight. */
  async released(): Promise<void> {
    if (this.liveSlots > 0) await new Promise<void>((resolve) => this.waitingForRelease.push(resolve));
  }

  close(): Promise<void> {
    this.sizes.close();
    this.expectRelease();
    return this.released();
  }

  private checkAccepted(): void {
    if (this.failure !== undefined) throw this.failure;
  }

  private explain(failure: EngineError): void {
    if (failure.code !== 'ENODEV') this.context.end(failure.message);
    // A device that is still there waits for its recovery, because another thread has died.
    else if (this.recoverablePath === undefined || !existsSync(this.recoverablePath))
      this.context.end('its device was stopped');
  }

  private readonly retire = (buffer: IoBuffer, outcome: Outcome): void => {
    this.context.thread.aio.buffers.give(buffer);
    this.failure ??= EngineError.fromErrno(outcome, 'The kernel refused a ublk queue');
    if (this.endsExport) this.explain(this.failure);
    this.endsExport = false;
    if (--this.liveSlots === 0) for (const resolve of this.waitingForRelease.splice(0)) resolve();
  };
}

export function createUblkServer(context: ServerContext): UblkServer {
  return new UblkServer(context);
}
