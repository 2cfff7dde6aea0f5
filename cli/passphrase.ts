import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { EngineError } from '../config/errors.js';
import { printable, writeStderr } from './output.js';

const MAX_INPUT_BYTES = 1024 * 1024;

/** Asks on the terminal, without echo. Undefined if the user gives up, or `signal` fires. */
export function askPassphrase(image: string, signal: AbortSignal): Promise<Buffer | undefined> {
  // readline edits the line and restores the terminal. What it would echo goes nowhere.
  const output = new Writable({
    write: (_chunk, _encoding, done) => {
      done();
    },
  });
  const lines = createInterface({ input: process.stdin, output, terminal: true, historySize: 0, signal });
  writeStderr(`Passphrase for ${printable(image)}: `);
  return new Promise((resolve) => {
    let answer: Buffer | undefined;
    lines.once('line', (line) => {
      answer = Buffer.from(line);
      lines.close();
    });
    lines.once('close', () => {
      writeStderr('\n');
      resolve(answer);
    });
  });
}

/** Every byte of standard input. */
export async function readPassphrase(): Promise<Buffer> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of process.stdin) {
    bytes = Buffer.concat([bytes, chunk as Buffer]);
    if (bytes.length > MAX_INPUT_BYTES)
      throw new EngineError('EINVAL', 'The passphrase is larger than 1 MiB.');
  }
  return bytes;
}
