import { fstatSync } from 'node:fs';
import { Mapping } from '../../aio/mapping.js';
import { Region } from '../../virtio/vhost-user.js';
import { badMessage, type Message } from '../../virtio/channel.js';
import type { RegionRecord } from './memory.js';

export const MAX_REGIONS = 256;
/** Of one guest, so that it cannot use up the address space that the others need. */
const MAX_MEMORY_BYTES = 8 * 2 ** 40;

/** Maps part of a file that the front end has passed. */
export function mapPassedFile(fd: number, offset: number, length: number): Mapping {
  const status = fstatSync(fd);
  if (status.isFile() && offset + length > status.size)
    throw badMessage('its memory is shorter than it says');
  return Mapping.open(fd, offset, length);
}

/** Maps the region that a message describes `at` some offset, to go with `others`. */
export function mapRegion(
  message: Message,
  at: number,
  fd: number,
  others: readonly RegionRecord[],
): RegionRecord {
  const guestAddress = message.u64(at + Region.guestAddress);
  const userAddress = message.u64(at + Region.userAddress);
  const size = message.u64(at + Region.size);
  if (!Number.isSafeInteger(Math.max(guestAddress, userAddress) + size))
    throw badMessage('a region ends above 2^53');
  if (others.length >= MAX_REGIONS) throw badMessage(`a guest can have ${MAX_REGIONS} regions of memory`);
  if (others.reduce((sum, { mapping }) => sum + mapping.length, size) > MAX_MEMORY_BYTES) {
    throw badMessage('a guest can have 8 TiB of memory');
  }
  const overlaps = (other: RegionRecord): boolean =>
    guestAddress < other.guestAddress + other.mapping.length && other.guestAddress < guestAddress + size;
  if (others.some(overlaps)) throw badMessage('two regions of memory overlap');
  const mapping = mapPassedFile(fd, message.u64(at + Region.fileOffset), size).record;
  return { guestAddress, userAddress, mapping };
}

export function unmapRegions(regions: readonly RegionRecord[]): void {
  for (const { mapping } of regions) new Mapping(mapping).unmap();
}
