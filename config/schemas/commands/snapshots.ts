import * as z from 'zod';
import { identifier } from '../values.js';
import type { CommandGroup } from './define.js';

/** QEMU cuts a longer one short. */
const MAX_NAME_BYTES = 255;

const snapshotName = z
  .string()
  .min(1)
  .refine((name) => Buffer.byteLength(name) <= MAX_NAME_BYTES, `must be at most ${MAX_NAME_BYTES} bytes`)
  .refine((name) => !name.includes('\0'), 'must not hold a zero byte');

/** Each is both a command and an action of `transaction`. */
export const snapshotActions = {
  'blockdev-snapshot': z.strictObject({ node: z.string(), overlay: z.string() }),
  'blockdev-snapshot-sync': z.strictObject({
    device: z.string().optional(),
    'node-name': z.string().optional(),
    'snapshot-file': z.string().min(1),
    'snapshot-node-name': identifier.max(31).optional(),
    format: z.string().default('qcow2'),
    mode: z.enum(['existing', 'absolute-paths']).default('absolute-paths'),
  }),
  'blockdev-snapshot-internal-sync': z.strictObject({ device: z.string(), name: snapshotName }),
};

export const snapshotCommands = {
  'blockdev-snapshot': { arguments: snapshotActions['blockdev-snapshot'] },
  'blockdev-snapshot-sync': { arguments: snapshotActions['blockdev-snapshot-sync'] },
  'blockdev-snapshot-internal-sync': { arguments: snapshotActions['blockdev-snapshot-internal-sync'] },
  'blockdev-snapshot-delete-internal-sync': {
    arguments: z.strictObject({ device: z.string(), id: z.string().optional(), name: z.string().optional() }),
    returns: z.object({
      id: z.string(),
      name: z.string(),
      'vm-state-size': z.int(),
      'date-sec': z.int(),
      'date-nsec': z.int(),
      'vm-clock-sec': z.int(),
      'vm-clock-nsec': z.int(),
    }),
  },
  'change-backing-file': {
    arguments: z.strictObject({
      device: z.string(),
      'image-node-name': z.string(),
      'backing-file': z.string().min(1),
    }),
  },
} satisfies CommandGroup;
