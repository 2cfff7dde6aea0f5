import { closeSync, writeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { inspect } from 'node:util';
import { EngineError, hasCode, withoutCredentials } from '../config/errors.js';

const terminals = [0, 1, 2].filter((fd) => isatty(fd));

/** Never throws: a terminal that hung up or a closed pipe must not cut a shutdown short. */
export function writeStderr(text: string): void {
  try {
    writeSync(2, text);
  } catch {
    // There is nowhere left to report it.
  }
}

export function print(text: string): void {
  process.stdout.once('error', (error) => {
    if (!hasCode(error, 'EPIPE')) reportFailure(EngineError.from(error, 'Cannot write the output'));
  });
  process.stdout.write(`${withoutCredentials(text)}\n`);
}

/** Resolves once all that was printed has left the process. A pipe takes long output bit by bit. */
export function printed(): Promise<unknown> {
  return new Promise((resolve) => process.stdout.write('', resolve));
}

/** Shows control characters as escapes, so that a file name cannot steer a terminal, and hides credentials. */
export function printable(text: string): string {
  return withoutCredentials(text).replace(
    /(?!\n)\p{Cc}/gu,
    (code) => `\\x${code.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
}

/** One message for an expected failure, and a stack for a bug. */
export function reportFailure(error: unknown): void {
  writeStderr(`engine: ${error instanceof EngineError ? printable(error.message) : inspect(error)}\n`);
  process.exitCode = 1;
}

/** Left to end by itself, Node drops its signal handlers first, and a late signal would replace the exit status. */
export function exitSoon(): void {
  setImmediate(() => {
    // Node crashes at exit when it cannot restore a terminal that has hung up, but it skips a closed one.
    for (const fd of terminals) if (!isatty(fd)) closeSync(fd);
    process.exit();
  });
}
