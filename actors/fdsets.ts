import { closeSync } from 'node:fs';
import { EngineError } from '../config/errors.js';

const MAX_DESCRIPTORS = 1024;
const PREFIX = '/dev/fdset/';

interface Member {
  fd: number;
  opaque?: string;
}

/** Descriptors that clients have passed in. A node that opens `/dev/fdset/N` makes its own duplicate of one. */
export class FdSets {
  private readonly sets = new Map<number, Member[]>();

  list(): { 'fdset-id': number; fds: Member[] }[] {
    return [...this.sets].sort(([a], [b]) => a - b).map(([id, fds]) => ({ 'fdset-id': id, fds: [...fds] }));
  }

  /** Takes over the descriptor, even when it fails. Returns the id of the set. */
  add(member: Member, wantedId: number | undefined): number {
    if ([...this.sets.values()].flat().length >= MAX_DESCRIPTORS) {
      closeSync(member.fd);
      throw new EngineError(
        'EMFILE',
        `The fdsets hold ${MAX_DESCRIPTORS} descriptors at most. Use remove-fd.`,
      );
    }
    let id = wantedId ?? 0;
    while (wantedId === undefined && this.sets.has(id)) id++;
    this.sets.set(id, [member, ...(this.sets.get(id) ?? [])]);
    return id;
  }

  /** Without `fd`, the whole set goes. */
  remove(id: number, fd?: number): void {
    const members = this.get(id);
    const kept = members.filter((member) => fd !== undefined && member.fd !== fd);
    if (kept.length === members.length)
      throw new EngineError('ENOENT', `Fdset ${id} has no descriptor ${String(fd)}.`);
    if (kept.length === 0) this.sets.delete(id);
    else this.sets.set(id, kept);
    for (const member of members) if (!kept.includes(member)) closeSync(member.fd);
  }

  /** What a node with these options may choose from, or undefined if its file name is an ordinary one. */
  descriptorsFor(options: object): number[] | undefined {
    const named = options as { driver?: string; filename?: string; path?: string };
    const filename = named.driver === 'virtio-blk-vhost-vdpa' ? named.path : named.filename;
    if (filename?.startsWith(PREFIX) !== true) return undefined;
    const id = filename.slice(PREFIX.length);
    return (/^\d+$/.test(id) ? this.sets.get(Number(id)) : undefined)?.map(({ fd }) => fd) ?? [];
  }

  close(): void {
    for (const id of [...this.sets.keys()]) this.remove(id);
  }

  private get(id: number): Member[] {
    const members = this.sets.get(id);
    if (members === undefined) throw new EngineError('ENOENT', `There is no fdset ${id}.`);
    return members;
  }
}
