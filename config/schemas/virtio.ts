import * as z from 'zod';
import { unixOrFdAddress } from './socket.js';
import { byteSize } from './values.js';

export const logicalBlockSize = byteSize
  .min(512)
  .max(2 * 1024 * 1024)
  .refine((bytes) => (bytes & (bytes - 1)) === 0, 'must be a power of two')
  .default(512)
  .describe('The block size that the guest sees');

export const vhostUserBlkFields = {
  addr: unixOrFdAddress.describe('The socket to listen on'),
  'logical-block-size': logicalBlockSize,
  // The protocol has eight bits for a queue's number.
  'num-queues': z.int().min(1).max(256).default(1).describe('How many queues the guest may use'),
  'survive-kill': z
    .boolean()
    .default(true)
    .describe("Write an image's changed tables before answering, so that a guest outlives kill -9 intact"),
};
