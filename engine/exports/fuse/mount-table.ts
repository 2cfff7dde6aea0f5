import { readFileSync } from 'node:fs';

export const SUBTYPE = 'block-engine';
export const FILE_SYSTEM_TYPE = `fuse.${SUBTYPE}`;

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

/** Whether an open file is some engine's FUSE export. Where /proc cannot tell, it may be. */
export function isEngineMount(fd: number): boolean {
  try {
    const id = /^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))?.[1];
    const entries = parseMountTable(readFileSync('/proc/self/mountinfo', 'utf8'));
    return (entries.find((entry) => entry.id === id)?.type ?? FILE_SYSTEM_TYPE) === FILE_SYSTEM_TYPE;
  } catch {
    return true;
  }
}

function unescape(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}
