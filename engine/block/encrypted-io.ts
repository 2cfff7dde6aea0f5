import type { IoBuffer } from '../aio/buffer.js';
import type { BufferPool } from '../aio/buffer-pool.js';
import { type CipherKey, SectorCipher } from '../aio/sector-cipher.js';
import type { Limits } from './driver.js';
import type { BlockNode } from './node.js';

type Storage = Pick<BlockNode, 'read' | 'write'>;

/** A longer request goes in pieces, which bounds both its memory and how long it holds the thread. */
const PIECE_BYTES = 1024 * 1024;

/**
 * Moves whole sectors between a caller's plaintext and a node's ciphertext. Ciphertext lies only in buffers of its
 * own: a client may share the caller's, and must neither see nor change it. `position` decides the IVs.
 */
export class EncryptedIo {
  /** With these, the core does the read-modify-write of partial sectors. */
  readonly limits: Limits;
  private readonly cipher: SectorCipher;

  constructor(
    key: CipherKey,
    private readonly buffers: BufferPool,
  ) {
    this.cipher = new SectorCipher(key);
    this.limits = { alignmentBytes: key.sectorBytes, memoryAlignmentBytes: 1 };
  }

  async read(node: Storage, hostOffset: number, position: number, buffer: IoBuffer): Promise<void> {
    for (let done = 0; done < buffer.length; done += PIECE_BYTES) {
      const stored = this.buffers.take(Math.min(PIECE_BYTES, buffer.length - done));
      try {
        await node.read(hostOffset + done, stored);
        this.cipher.decrypt(position + done, stored, buffer.slice(done, stored.length));
      } finally {
        this.buffers.give(stored);
      }
    }
  }

  async write(node: Storage, hostOffset: number, position: number, buffer: IoBuffer): Promise<void> {
    for (let done = 0; done < buffer.length; done += PIECE_BYTES) {
      const stored = this.buffers.take(Math.min(PIECE_BYTES, buffer.length - done));
      try {
        this.cipher.encrypt(position + done, buffer.slice(done, stored.length), stored);
        await node.write(hostOffset + done, stored);
      } finally {
        this.buffers.give(stored);
      }
    }
  }
}
