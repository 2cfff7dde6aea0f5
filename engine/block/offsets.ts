// Offsets exceed 32 bits, so bit masks will not do.

export function alignDown(offset: number, alignmentBytes: number): number {
  return Math.floor(offset / alignmentBytes) * alignmentBytes;
}

export function alignUp(offset: number, alignmentBytes: number): number {
  return Math.ceil(offset / alignmentBytes) * alignmentBytes;
}
