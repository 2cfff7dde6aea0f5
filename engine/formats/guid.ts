// GUIDs as Windows and VirtualBox store them: the first three groups are little-endian.

export const NULL_GUID = '00000000-0000-0000-0000-000000000000';
export const GUID_BYTES = 16;

function swapped(bytes: Buffer): Buffer {
  bytes.subarray(0, 4).swap32();
  bytes.subarray(4, 8).swap16();
  return bytes;
}

export function formatUuid(bytes: Buffer): string {
  return bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

export function readGuid(bytes: Buffer, offset: number): string {
  return formatUuid(swapped(Buffer.from(bytes.subarray(offset, offset + GUID_BYTES))));
}

export function encodeGuid(guid: string): Buffer {
  return swapped(Buffer.from(guid.replaceAll('-', ''), 'hex'));
}
