import { basename } from 'node:path';

/** QEMU's `key=value,...` syntax, in which a comma inside a value is doubled. */
export function keyval(options: Record<string, string | number | boolean | undefined>): string {
  return Object.entries(options)
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) => {
      const text = typeof value === 'boolean' ? (value ? 'on' : 'off') : String(value);
      return `${key}=${text.replaceAll(',', ',,')}`;
    })
    .join(',');
}

/**
 * fio splits file names at colons and expands `$` keywords, which cannot be escaped. It therefore runs in the
 * file's folder and never sees the part of the path that the user chose.
 */
export function fioFileOptions(path: string, direct: boolean): Record<string, string | number> {
  return { ioengine: 'libaio', filename: basename(path).replaceAll(':', '\\:'), direct: Number(direct) };
}
