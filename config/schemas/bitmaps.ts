import * as z from 'zod';

const MAX_NAME_BYTES = 1023;

export const bitmapName = z
  .string()
  .min(1)
  .refine((name) => Buffer.byteLength(name) <= MAX_NAME_BYTES, `must be at most ${MAX_NAME_BYTES} bytes`);

export const bitmapOfNode = z.strictObject({
  node: z.string().describe('The node that has the bitmap'),
  name: bitmapName.describe('The name of the bitmap'),
});

/** A bare name is that of a bitmap of the node at hand. */
export const bitmapReference = z.union([bitmapName, bitmapOfNode]);

export type BitmapReference = z.infer<typeof bitmapReference>;
