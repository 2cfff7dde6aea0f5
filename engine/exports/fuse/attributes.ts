import { constants } from 'node:fs';
import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { AttrOut, ROOT_NODE_ID, SetattrField, SetattrIn } from './protocol.js';

const Field = { mode: 0, uid: 1, gid: 2, modifiedMs: 3, writtenSince: 4, count: 5 } as const;
const Mode = { all: 0o777, write: 0o222, others: 0o077 } as const;

export const BLOCK_BYTES = 4096;
const STAT_BLOCK_BYTES = 512;

export function createAttributeMemory(writable: boolean): Float64Array {
  const fields = new Float64Array(new SharedArrayBuffer(Field.count * 8));
  fields[Field.mode] = writable ? 0o600 : 0o400;
  fields[Field.uid] = process.getuid!();
  fields[Field.gid] = process.getgid!();
  fields[Field.modifiedMs] = Date.now();
  return fields;
}

/** The mode, owner and time of the mounted file. They live in shared memory for as long as the export does. */
export class Attributes {
  constructor(
    private readonly fields: Float64Array,
    private readonly writable: boolean,
    private readonly allowOther: boolean,
  ) {}

  /** The clock is read only when somebody asks for the time. */
  noteWrite(): void {
    if (this.fields[Field.writtenSince] === 0) this.fields[Field.writtenSince] = 1;
  }

  /** Checks a SETATTR, and returns the function that applies all of it but the size. */
  prepareChange(args: IoBuffer): () => void {
    const valid = args.getU32(SetattrIn.valid);
    const changes = new Map<number, number>();
    if (valid & SetattrField.mode) changes.set(Field.mode, args.getU32(SetattrIn.mode) & Mode.all);
    if (valid & SetattrField.uid) changes.set(Field.uid, args.getU32(SetattrIn.uid));
    if (valid & SetattrField.gid) changes.set(Field.gid, args.getU32(SetattrIn.gid));
    if (valid & SetattrField.modifyTime) {
      const timeMs =
        args.getU64(SetattrIn.modifySeconds) * 1000 + args.getU32(SetattrIn.modifyNanoseconds) / 1e6;
      // A time before 1970 arrives as a huge one.
      changes.set(Field.modifiedMs, timeMs > Number.MAX_SAFE_INTEGER ? 0 : timeMs).set(Field.writtenSince, 0);
    }
    const mode = changes.get(Field.mode) ?? 0;
    if (mode & Mode.write && !this.writable) throw new EngineError('EROFS', 'The export is read-only.');
    const newOwner = [Field.uid, Field.gid].some(
      (field) => (changes.get(field) ?? this.get(field)) !== this.get(field),
    );
    if ((newOwner || mode & Mode.others) && !this.allowOther) {
      throw new EngineError('EPERM', 'Without allow-other, no other user can reach the export.');
    }
    return () => {
      for (const [field, value] of changes) this.fields[field] = value;
    };
  }

  /** Fills a zeroed `AttrOut`. It is valid for no time at all, since another export may resize the node. */
  encode(out: IoBuffer, size: number, allocatedBytes: number): void {
    if (this.get(Field.writtenSince) !== 0) {
      this.fields[Field.writtenSince] = 0;
      this.fields[Field.modifiedMs] = Date.now();
    }
    const timeMs = this.get(Field.modifiedMs);
    for (const time of ['access', 'modify', 'change'] as const) {
      out.setU64(AttrOut[`${time}Seconds`], Math.floor(timeMs / 1000));
      out.setU32(AttrOut[`${time}Nanoseconds`], (timeMs % 1000) * 1e6);
    }
    out.setU64(AttrOut.inode, ROOT_NODE_ID);
    out.setU64(AttrOut.size, size);
    out.setU64(AttrOut.blocks, Math.ceil(allocatedBytes / STAT_BLOCK_BYTES));
    out.setU32(AttrOut.mode, constants.S_IFREG | this.get(Field.mode));
    out.setU32(AttrOut.links, 1);
    out.setU32(AttrOut.uid, this.get(Field.uid));
    out.setU32(AttrOut.gid, this.get(Field.gid));
    out.setU32(AttrOut.blockSize, BLOCK_BYTES);
  }

  private get(field: number): number {
    return this.fields[field]!;
  }
}
