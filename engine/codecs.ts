// Bulk compression. It runs on the CPU pool, so its tasks are plain data over shared buffers.
import { deflateRawSync, deflateSync, inflateRawSync, inflateSync } from 'node:zlib';
import { EngineError } from '../config/errors.js';
import { native } from '../native/index.js';
import { type BufferRecord, IoBuffer } from './aio/buffer.js';

interface Codec {
  /**
   * Fills all of `output`, or returns false. `input` may go on past the compressed data.
   * Where formats store the end of a disk short, a codec may stop after `neededLength` bytes.
   */
  expand(input: Buffer, output: Buffer, neededLength: number): boolean;
  /** The compressed length, or 0 if it does not fit. */
  compress?(input: Buffer, output: Buffer): number;
}

/** What qcow2 readers expect. */
const DEFLATE_WINDOW_BITS = 12;

const codecs = {
  deflate: {
    expand(input, output) {
      const outcome = native.inflateRaw(input, output);
      if (outcome >= 0) return outcome === output.length;
      try {
        // libdeflate is not installed. Node's zlib takes about twice as long.
        const bytes = inflateRawSync(input, { maxOutputLength: output.length });
        native.copyBytes(output, bytes);
        return bytes.length === output.length;
      } catch {
        return false;
      }
    },
    compress(input, output) {
      const bytes = deflateRawSync(input, {
        windowBits: DEFLATE_WINDOW_BITS,
        memLevel: 9,
        chunkSize: input.length,
      });
      native.copyBytes(output, bytes);
      return bytes.length <= output.length ? bytes.length : 0;
    },
  },
  /** Deflate with zlib's header and checksum. */
  zlib: {
    expand(input, output, neededLength) {
      const outcome = native.zlibExpand(input, output);
      if (outcome >= 0) return outcome >= Math.max(1, neededLength);
      try {
        const bytes = inflateSync(input, { maxOutputLength: output.length });
        native.copyBytes(output, bytes);
        return bytes.length >= neededLength;
      } catch {
        return false;
      }
    },
    compress(input, output) {
      const outcome = native.zlibCompress(input, output);
      if (outcome >= 0) return outcome;
      const bytes = deflateSync(input, { memLevel: 9, chunkSize: input.length });
      native.copyBytes(output, bytes);
      return bytes.length <= output.length ? bytes.length : 0;
    },
  },
  zstd: {
    expand: (input, output) => withZstd(native.zstdExpand(input, output)) === output.length,
    compress: (input, output) => withZstd(native.zstdCompress(input, output)),
  },
  bzip2: {
    expand(input, output) {
      const outcome = native.bzip2Expand(input, output);
      if (outcome >= 0) return outcome === output.length;
      throw new EngineError('ENOTSUP', 'bzip2 compression needs libbz2. Install it (Debian: libbz2-1.0).');
    },
  },
} satisfies Record<string, Codec>;

export type CodecName = keyof typeof codecs;

export interface CodecTask {
  codec: CodecName;
  direction: keyof Codec;
  input: BufferRecord;
  output: BufferRecord;
  /** Independent pieces, as places in the two buffers. */
  pieces: {
    inputStart: number;
    inputLength: number;
    outputStart: number;
    outputLength: number;
    neededLength?: number;
  }[];
}

/** Returns each piece's length in the output, or 0 for one that is damaged or does not fit. */
export function runCodecTask(task: CodecTask): number[] {
  const codec: Codec = codecs[task.codec];
  const [inputs, outputs] = [IoBuffer.fromRecord(task.input), IoBuffer.fromRecord(task.output)];
  return task.pieces.map(({ inputStart, inputLength, outputStart, outputLength, neededLength }) => {
    const input = inputs.slice(inputStart, inputLength).bytes();
    const output = outputs.slice(outputStart, outputLength).bytes();
    if (task.direction === 'compress') return codec.compress!(input, output);
    return codec.expand(input, output, neededLength ?? outputLength) ? outputLength : 0;
  });
}

function withZstd(outcome: number): number {
  if (outcome < 0)
    throw new EngineError('ENOTSUP', 'zstd compression needs libzstd. Install it (Debian: libzstd1).');
  return outcome;
}
