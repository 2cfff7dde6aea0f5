import { isAbsolute, resolve } from 'node:path';
import { isUri } from './uri.js';

// How text becomes a value. A parser returns undefined for text that it does not understand.

export function parseBoolean(text: string): boolean | undefined {
  if (/^(?:on|yes|y|true)$/i.test(text)) return true;
  return /^(?:off|no|n|false)$/i.test(text) ? false : undefined;
}

/** A leading zero is not understood: QEMU reads `010` as eight, and most people as ten. */
export function parseNumber(text: string): number | undefined {
  return /^(?:0x[\da-f]+|[-+]?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[-+]?\d+)?)$/i.test(text)
    ? Number(text)
    : undefined;
}

const SIZE_UNITS = 'bkmgtpe';
const SIZE = /^\+?(\d{1,30})(?:\.(\d{1,30}))? ?(?:([kmgtpe])(?:ib)?|b)?$/i;

/** Suffixes are powers of 1024. `KB` and `MB` are not understood, because they may mean powers of 1000. */
export function parseSize(text: string): number | undefined {
  if (/^0x[\da-f]+$/i.test(text)) return Number(text);
  const match = SIZE.exec(text);
  if (!match) return undefined;
  const [, whole = '', fraction = '', suffix = 'b'] = match;
  if (suffix === 'b' && /[1-9]/.test(fraction)) return undefined;
  const unit = 1024n ** BigInt(SIZE_UNITS.indexOf(suffix.toLowerCase()));
  const scale = 10n ** BigInt(fraction.length);
  return Number((BigInt(whole + fraction) * unit + scale / 2n) / scale);
}

/** Makes a path absolute. `directory` must be free of symbolic links. */
export function resolvePath(path: string, directory: string): string {
  if (path === '' || isUri(path) || path.startsWith('/dev/fdset/')) return path;
  // Dropping "name/.." would pick another file than the kernel does if name is a symbolic link.
  const parts = path.split('/');
  const firstName = parts.findIndex((part) => !['', '.', '..'].includes(part));
  if (firstName < 0 || !parts.includes('..', firstName)) return resolve(directory, path);
  return isAbsolute(path) ? path : `${directory}/${path}`;
}
