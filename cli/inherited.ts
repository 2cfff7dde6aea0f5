import { fstatSync } from 'node:fs';

const FIRST_FREE_DESCRIPTOR = 3;

/** The open descriptors that a configuration names, as `fd=5`, `addr.type=fd,addr.str=5` or `/dev/fd/5`. */
export function inheritedDescriptors(config: unknown): number[] {
  return [...new Set(mentionedIn(config))].filter((fd) => fd >= FIRST_FREE_DESCRIPTOR && isOpen(fd));
}

function mentionedIn(value: unknown): number[] {
  if (typeof value === 'string')
    return /^\/(?:dev|proc\/self)\/fd\/(\d+)$/.exec(value)?.slice(1).map(Number) ?? [];
  if (typeof value !== 'object' || value === null) return [];
  const { fd, type, str } = value as Record<string, unknown>;
  return [Number(type === 'fd' ? str : fd), ...Object.values(value).flatMap(mentionedIn)];
}

function isOpen(fd: number): boolean {
  try {
    return Boolean(fstatSync(fd));
  } catch {
    return false;
  }
}
