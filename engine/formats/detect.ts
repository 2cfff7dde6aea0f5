import { EngineError } from '../../config/errors.js';
import type { ImageFile } from '../block/image-file.js';

/** Detection reads this much at each end of a file, and nothing else. */
export const PROBE_BYTES = 512;

/** Both are `PROBE_BYTES` long. A shorter file has a head that is padded with zeroes, and a footer of zeroes. */
export interface Probe {
  head: Buffer;
  footer: Buffer;
}

function has(bytes: Buffer, text: string, offset = 0): boolean {
  return bytes.toString('latin1', offset, offset + text.length) === text;
}

const VDI_MAGIC_OFFSET = 64;
const TAR_MAGIC_OFFSET = 257;

/** The first match wins, so signatures in the head come before those in the footer. */
const SIGNATURES: Record<string, (probe: Probe) => boolean> = {
  qcow: ({ head }) => has(head, 'QFI\xfb\0\0\0\x01'),
  qcow2: ({ head }) => has(head, 'QFI\xfb'),
  qed: ({ head }) => has(head, 'QED\0'),
  luks: ({ head }) => has(head, 'LUKS\xba\xbe'),
  vhdx: ({ head }) => has(head, 'vhdxfile'),
  vdi: ({ head }) => has(head, '\x7f\x10\xda\xbe', VDI_MAGIC_OFFSET),
  // A descriptor is text: comments and blank lines, and then its version.
  vmdk: ({ head }) =>
    /^(?:KDMV|COWD|(?:\xef\xbb\xbf)?# Disk DescriptorFile|(?:#[^\n]*\n| *\r?\n)*version=[123]\r?\n)/.test(
      head.toString('latin1'),
    ),
  parallels: ({ head }) => has(head, 'WithoutFreeSpace') || has(head, 'WithouFreSpacExt'),
  bochs: ({ head }) => has(head, 'Bochs Virtual HD Image'),
  cloop: ({ head }) => has(head, '#!/bin/sh\n#V2.0 Format\n'),
  ova: ({ head }) => has(head, 'ustar', TAR_MAGIC_OFFSET) && /^[^\0]*\.ovf\0/i.test(head.toString('latin1')),
  gzip: ({ head }) => has(head, '\x1f\x8b\x08'),
  vpc: ({ head, footer }) => has(head, 'conectix') || has(footer, 'conectix'),
  dmg: ({ footer }) => has(footer, 'koly\0\0\0\x04'),
};

/** The name of a format, which need not be one that has a driver. What has no signature is `raw`. */
export function identify(probe: Probe): string {
  return Object.entries(SIGNATURES).find(([, matches]) => matches(probe))?.[0] ?? 'raw';
}

export function gzipError(name: string): EngineError {
  const advice = 'Unpack it with gunzip, after "tar xf" if it is in an archive.';
  return new EngineError(
    'ENOTSUP',
    `${name} is compressed with gzip, and cannot be read in place. ${advice}`,
  );
}

/** The ends of `file`, as they would be if it had `size` bytes. */
export async function readProbe(file: ImageFile, size = file.size): Promise<Probe> {
  const head = await file.read(0, PROBE_BYTES);
  if (size < PROBE_BYTES) return { head: head.fill(0, size), footer: Buffer.alloc(PROBE_BYTES) };
  return { head, footer: await file.read(size - PROBE_BYTES, PROBE_BYTES) };
}
