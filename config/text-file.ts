import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { EngineError } from './errors.js';

const MAX_FILE_BYTES = 1024 * 1024;

/** Reads a file or pipe of UTF-8 or UTF-16 text, and returns it with LF line ends. */
export async function readTextFile(path: string): Promise<string> {
  const chunks: Buffer[] = [];
  try {
    for await (const chunk of createReadStream(path, { end: MAX_FILE_BYTES })) chunks.push(chunk as Buffer);
  } catch (error) {
    throw EngineError.from(error, `Cannot read ${path}`);
  }
  const bytes = Buffer.concat(chunks);
  if (bytes.length > MAX_FILE_BYTES) {
    throw new EngineError('EINVAL', `${path} is larger than 1 MiB. Is it really a configuration file?`);
  }
  const text = decode(bytes, path).replace(/\r+\n|\r/g, '\n');
  const nul = text.indexOf('\0');
  if (nul >= 0) throw encodingError(path, text.slice(0, nul), 'holds a NUL character');
  return text;
}

function decode(bytes: Buffer, path: string): string {
  const encoding = detectEncoding(bytes);
  // TextDecoder drops the byte-order mark.
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const before =
      encoding === 'utf-8' ? validLines(bytes) : new TextDecoder(encoding).decode(bytes).split('\ufffd')[0]!;
    throw encodingError(path, before, `is not valid ${encoding.toUpperCase()}`);
  }
}

/** YAML's rule: without a byte-order mark, the first character is ASCII, so its zero byte gives the order. */
function detectEncoding([first, second]: Buffer): string {
  if (second === undefined) return 'utf-8';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  return 'utf-8';
}

function validLines(bytes: Buffer): string {
  const lines = bytes.toString('latin1').split('\n');
  return '\n'.repeat(lines.findIndex((line) => !isUtf8(Buffer.from(line, 'latin1'))));
}

function encodingError(path: string, textBefore: string, problem: string): EngineError {
  const line = textBefore.split('\n').length;
  return new EngineError('EINVAL', `${path}:${line}: this line ${problem}. Save the file as UTF-8 text.`);
}
