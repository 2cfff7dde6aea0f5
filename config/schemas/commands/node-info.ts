import * as z from 'zod';

const imageInfo = z.object({
  filename: z.string(),
  format: z.string(),
  'virtual-size': z.int(),
  'actual-size': z.int().optional(),
  'cluster-size': z.int().optional(),
  'dirty-flag': z.boolean().optional(),
  encrypted: z.boolean().optional(),
  'backing-filename': z.string().optional(),
  'full-backing-filename': z.string().optional(),
  'backing-filename-format': z.string().optional(),
  snapshots: z.array(z.object({ id: z.string(), name: z.string(), 'vm-state-size': z.int() })).optional(),
  'format-specific': z.object({ type: z.string(), data: z.record(z.string(), z.unknown()) }).optional(),
  get 'backing-image'(): z.ZodOptional<typeof imageInfo> {
    return imageInfo.optional();
  },
});

const bitmapInfo = z.object({
  name: z.string(),
  count: z.int(),
  granularity: z.int(),
  recording: z.boolean(),
  busy: z.boolean(),
  persistent: z.boolean(),
  inconsistent: z.boolean().optional(),
});

export const blockDeviceInfo = z.object({
  'node-name': z.string(),
  drv: z.string(),
  file: z.string(),
  ro: z.boolean(),
  active: z.boolean(),
  encrypted: z.boolean(),
  detect_zeroes: z.enum(['off', 'on', 'unmap']),
  cache: z.object({ writeback: z.boolean(), direct: z.boolean(), 'no-flush': z.boolean() }),
  backing_file: z.string().optional(),
  backing_file_depth: z.int(),
  write_threshold: z.int(),
  ...{ bps: z.int(), bps_rd: z.int(), bps_wr: z.int(), iops: z.int(), iops_rd: z.int(), iops_wr: z.int() },
  children: z.array(z.object({ child: z.string(), 'node-name': z.string() })),
  image: imageInfo,
  'dirty-bitmaps': z.array(bitmapInfo).optional(),
});

export type BitmapInfo = z.infer<typeof bitmapInfo>;
export type ImageInfo = z.infer<typeof imageInfo>;
export type BlockDeviceInfo = z.infer<typeof blockDeviceInfo>;
