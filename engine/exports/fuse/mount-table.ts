import { readFileSync } from 'node:fs';

export interface MountEntry {
  id: string;
  parentId: string;
  path: string;
  type: string;
  source: string;
}

/** Parses the format of /proc/self/mountinfo. */
export function parseMountTable(text: string): MountEntry[] {
  return text.split('\n').flatMap((line) => {
    const fields = line.split(' ').map(unescape);
    const [id, parentId, , , path] = fields;
    // A list of optional fields, of any length, ends with a dash.
    const separator = fields.indexOf('-', 6);
    const [type, source] = fields.slice(separator + 1);
    if (separator < 0 || id === undefined || parentId === undefined || path === undefined) return [];
    return [{ id, parentId, path, type: type ?? '', source: source ?? '' }];
  });
}

/** The mounts that no other mount covers. Reading the table touches none of them. */
export function readVisibleMounts(): MountEntry[] {
  const entries = parseMountTable(readFileSync('/proc/self/mountinfo', 'utf8'));
  const covered = new Set(entries.map(({ parentId, path }) => `${parentId} ${path}`));
  return entries.filter(({ id, path }) => !covered.has(`${id} ${path}`));
}

function unescape(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}
