import * as z from 'zod';

// Schemas describe QMP's JSON types. `text` tells the readers of YAML and key=value how a string becomes one.
// `Hints` in ../introspect.ts lists what else `meta()` can declare.

/** A count of bytes. As text it may carry a suffix: `64k`, `1G`. */
export const byteSize = z.int().min(0).meta({ text: 'size' });

/** A file name. In a configuration file, a relative one starts from that file's folder. */
export const filePath = z.string().min(1).meta({ text: 'path' });

/** The name of a node that is defined elsewhere. */
export const nodeReference = z.string().meta({ refers: 'node' });

export const onOffAuto = z.enum(['on', 'off', 'auto']);

export const identifier = z
  .string()
  .regex(
    /^[A-Za-z][A-Za-z0-9._-]*$/,
    'must start with a letter and hold only letters, digits, "-", "." and "_"',
  )
  .max(127);
