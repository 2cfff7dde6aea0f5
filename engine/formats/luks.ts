import { EngineError } from '../../config/errors.js';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import type { IoBuffer } from '../aio/buffer.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import type { CipherKey } from '../aio/sector-cipher.js';
import type { Driver, DriverContext, DriverDefinition, Limits } from '../block/driver.js';
import { EncryptedIo } from '../block/encrypted-io.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../block/image-file.js';
import type { BlockNode } from '../block/node.js';
import { alignDown, alignUp } from '../block/offsets.js';
import { createSize, getSize, setSize, type SharedSize } from '../block/size.js';
import { planVolume, writeVolume } from '../crypto/luks/create.js';
import { describeVolume, readVolume, unlock } from '../crypto/luks/unlock.js';
import type { Volume } from '../crypto/luks/volume.js';
import type { LuksOptions } from '../crypto/options.js';
import { requirePassphrase } from '../crypto/passphrase.js';
import { Pacer } from '../pacer.js';
import type { FormatTools } from './catalog.js';
import { type Preallocation, provideZeroes } from './preallocate.js';

const ZEROING_PIECE_BYTES = 1024 * 1024;

type Context = DriverContext<OptionsOf<'luks'>>;

interface Shared extends Pick<Volume, 'payloadOffset' | 'firstPosition'> {
  key: CipherKey;
  size: SharedSize;
  endsWithFile: boolean;
}

/** It neither discards nor reports holes: a hole in the file decrypts to noise, not to zeroes. */
class LuksDriver implements Driver {
  readonly size: SharedSize;
  readonly limits: Limits;
  readonly readOnly: boolean;
  readonly truncate: Driver['truncate'];
  private readonly file: BlockNode;
  private readonly buffers: BufferPool;
  private readonly io: EncryptedIo;

  constructor(
    { thread, children }: Context,
    private readonly shared: Shared,
  ) {
    this.file = children.file!;
    this.buffers = thread.aio.buffers;
    this.io = new EncryptedIo(shared.key, this.buffers);
    this.size = shared.size;
    this.limits = this.io.limits;
    this.readOnly = this.file.readOnly;
    if (shared.endsWithFile && this.file.resizable) this.truncate = (size) => this.resize(size);
  }

  read(offset: number, buffer: IoBuffer): Promise<void> {
    const { payloadOffset, firstPosition } = this.shared;
    return this.io.read(this.file, payloadOffset + offset, firstPosition + offset, buffer);
  }

  write(offset: number, buffer: IoBuffer): Promise<void> {
    const { payloadOffset, firstPosition } = this.shared;
    return this.io.write(this.file, payloadOffset + offset, firstPosition + offset, buffer);
  }

  private async resize(wanted: number): Promise<void> {
    const { payloadOffset } = this.shared;
    const [oldSize, size] = [getSize(this.size), alignUp(wanted, this.limits.alignmentBytes)];
    await this.file.truncate(payloadOffset + size);
    try {
      if (size > oldSize) await this.fillWithZeroes(oldSize, size);
    } catch (error) {
      await this.file.truncate(payloadOffset + oldSize);
      throw error;
    }
    setSize(this.size, size);
  }

  private async fillWithZeroes(start: number, end: number): Promise<void> {
    // A size that the host has no room for fails here at once.
    await this.file.reserve(this.shared.payloadOffset + start, end - start);
    const pacer = new Pacer();
    await this.buffers.borrow(Math.min(ZEROING_PIECE_BYTES, end - start), async (zeroes) => {
      zeroes.zero();
      for (let at = start; at < end; at += zeroes.length) {
        await this.write(at, zeroes.slice(0, Math.min(zeroes.length, end - at)));
        await pacer.pause();
      }
    });
  }
}

function payloadBytesOf(file: ImageFile, volume: Volume): number {
  const { payloadOffset, payloadBytes, headerBytes, sectorBytes } = volume;
  if (payloadOffset === 0) {
    throw new EngineError('ENOTSUP', `${file.name} is a detached LUKS header, which is not supported.`);
  }
  if (payloadOffset < headerBytes) throw new CorruptImageError(file, 'its data overlaps its LUKS key slots');
  if (payloadOffset + (payloadBytes ?? 0) > file.size) {
    throw new CorruptImageError(file, `it is truncated, and lacks its data from offset ${payloadOffset} on`);
  }
  return payloadBytes ?? alignDown(file.size - payloadOffset, sectorBytes);
}

export const luks: DriverDefinition<OptionsOf<'luks'>, Shared> = {
  childRoles: ['file'],
  objectRoles: { 'key-secret': ['secret'] },
  childAccess: (_role, access) => ({ ...access, read: true }),
  async describe(file) {
    const volume = await readVolume(file);
    const data = await describeVolume(file, volume);
    return {
      'virtual-size': payloadBytesOf(file, volume),
      encrypted: true,
      'format-specific': { type: 'luks', data },
    };
  },
  async open(context) {
    const { thread, children } = context;
    const file = imageFileOf(children.file!, thread.aio.buffers);
    const volume = await readVolume(file);
    const { payloadOffset, firstPosition, payloadBytes } = volume;
    const size = createSize(payloadBytesOf(file, volume));
    const key = await unlock(file, volume, requirePassphrase(context, 'key-secret'), thread.port);
    const shared = { key, size, payloadOffset, firstPosition, endsWithFile: payloadBytes === undefined };
    return { driver: new LuksDriver(context, shared), shared };
  },
  attach: (context, shared) => new LuksDriver(context, shared),
};

export interface LuksCreateOptions extends LuksOptions {
  size: number;
  preallocation?: Preallocation;
}

export const luksTools: FormatTools<LuksCreateOptions> = {
  startsAsNoise: true,
  validate: planVolume,
  async create({ file: node }, options, buffers, port) {
    const { payloadOffset, sectorBytes } = planVolume(options);
    const file = imageFileOf(node!, buffers);
    await provideZeroes(
      node!,
      payloadOffset + alignUp(options.size, sectorBytes),
      options.preallocation,
      buffers,
    );
    await writeVolume(file, 0, options, port);
    await file.flush();
  },
};
