import { closeSync, existsSync, openSync } from 'node:fs';
import { EngineError } from '../../../config/errors.js';
import { PAGE_BYTES } from '../../aio/buffer.js';
import { Mapping } from '../../aio/mapping.js';
import { alignUp } from '../../block/offsets.js';
import { type Device, persist } from './device.js';
import { Descriptor, MAX_DEPTH } from './protocol.js';

/** /dev/ublkcN, through which requests come, and each queue's table of them. One process at a time can open it. */
export class Channel {
  readonly tables: Mapping[] = [];

  private constructor(readonly fd: number) {}

  static async open({ id, queueCount, depth }: Device): Promise<Channel> {
    const path = `/dev/ublkc${id}`;
    if (!(await persist(() => existsSync(path)))) {
      throw new EngineError('ENOENT', `${path} did not appear. A container needs the host's /dev.`);
    }
    let channel;
    try {
      channel = new Channel(openSync(path, 'r+'));
      const strideBytes = alignUp(MAX_DEPTH * Descriptor.bytes, PAGE_BYTES);
      for (let queue = 0; queue < queueCount; queue++)
        channel.tables.push(Mapping.open(channel.fd, queue * strideBytes, depth * Descriptor.bytes, false));
      return channel;
    } catch (error) {
      channel?.close();
      throw EngineError.from(error, `Cannot open ${path}`);
    }
  }

  /** Only once no server uses it. */
  close(): void {
    for (const table of this.tables) table.unmap();
    closeSync(this.fd);
  }
}
