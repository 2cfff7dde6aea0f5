// Replays a log: in memory, as a view of the file, or for good.
import { EngineError } from '../../../config/errors.js';
import type { Driver, DriverContext } from '../../block/driver.js';
import type { ImageFile } from '../../block/image-file.js';
import { BlockNode } from '../../block/node.js';
import { alignDown } from '../../block/offsets.js';
import { createSize } from '../../block/size.js';
import { NULL_GUID } from '../guid.js';
import { type Header, KIB, updateHeader } from './header.js';
import type { Replay } from './log-reader.js';

/** The headers end at a multiple of this. */
const PIECE_BYTES = 64 * KIB;

function applyPatches({ patches }: Replay, offset: number, target: Buffer): Buffer {
  for (const patch of patches) {
    const start = Math.max(offset, patch.offset);
    const end = Math.min(offset + target.length, patch.offset + patch.length);
    if (start >= end) continue;
    if (patch.bytes === undefined) target.fill(0, start - offset, end - offset);
    else target.set(patch.bytes.subarray(start - patch.offset, end - patch.offset), start - offset);
  }
  return target;
}

export function replayedFile(file: ImageFile, replay: Replay): ImageFile {
  const refuse = (): Promise<never> =>
    Promise.reject(new EngineError('EROFS', `${file.name} cannot be changed before its log is replayed.`));
  return {
    name: file.name,
    size: replay.fileBytes,
    read: async (offset, length) => applyPatches(replay, offset, await file.read(offset, length)),
    write: refuse,
    flush: refuse,
    truncate: refuse,
  };
}

/** The same context, with a read-only view in place of its file. */
export function replayedContext(context: DriverContext<unknown>, replay: Replay): DriverContext<unknown> {
  const file = context.children.file!;
  const driver: Driver = {
    size: createSize(replay.fileBytes),
    async read(offset, buffer) {
      const inFile = Math.max(0, Math.min(buffer.length, file.size - offset));
      if (inFile > 0) await file.read(offset, buffer.slice(0, inFile));
      applyPatches(replay, offset, buffer.bytes().fill(0, inFile));
    },
  };
  const view = new BlockNode(driver, context, BlockNode.createLockMemory(driver));
  return { ...context, children: { ...context.children, file: view } };
}

/** A crash on the way leaves the log as it was, to be replayed again. */
export async function replayIntoFile(file: ImageFile, header: Header, replay: Replay): Promise<void> {
  await updateHeader(file, header, {});
  const oldBytes = file.size;
  if (replay.fileBytes > oldBytes) await file.truncate(replay.fileBytes);
  // The pieces that change, each once however often the log names it. What the file gained is zeroes already.
  const pieces = new Set<number>();
  let zeroedEnd = 0;
  for (const { offset, length, bytes } of [...replay.patches].sort((a, b) => a.offset - b.offset)) {
    const start = bytes === undefined ? Math.max(offset, zeroedEnd) : offset;
    const end = bytes === undefined ? Math.min(offset + length, oldBytes) : offset + length;
    for (let at = alignDown(start, PIECE_BYTES); at < end; at += PIECE_BYTES) pieces.add(at);
    if (bytes === undefined) zeroedEnd = Math.max(zeroedEnd, end);
  }
  for (const offset of pieces) {
    const old = await file.read(offset, Math.min(PIECE_BYTES, replay.fileBytes - offset));
    const patched = applyPatches(replay, offset, Buffer.from(old));
    if (!patched.equals(old)) await file.write(offset, patched);
  }
  await file.flush();
  await updateHeader(file, header, { logGuid: NULL_GUID });
}
