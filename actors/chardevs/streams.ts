// The chardevs that have one client for life: stdio, file and null.
import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { Readable, Writable } from 'node:stream';
import { EngineError } from '../../config/errors.js';
import type { ChardevOptionsOf } from '../../config/schemas/chardev.js';
import type { Chardev, Frontend } from './chardev.js';
import { Connection } from './connection.js';

/** The end of its input leaves its output open, for events. */
export class StreamChardev implements Chardev {
  private readonly connection: Connection;

  constructor(
    readonly filename: string,
    output: Writable,
    input: Readable = Readable.from([]),
  ) {
    const stop = (): void => {
      input.destroy();
      if (output !== process.stdout) output.destroy();
    };
    this.connection = new Connection({ chunks: chunksOf(input), stop }, output);
  }

  attach(frontend: Frontend): void {
    void frontend(this.connection);
  }

  close(): Promise<void> {
    return this.connection.close();
  }
}

async function* chunksOf(input: Readable): AsyncGenerator<Uint8Array> {
  try {
    yield* input as AsyncIterable<Uint8Array>;
  } catch {
    // A terminal that hangs up has nothing more to say.
  }
}

/** A stream that is always ready. */
export function sink(take: (bytes: Buffer) => void): Writable {
  return new Writable({
    write(bytes: Buffer, _encoding, done): void {
      take(bytes);
      done();
    },
  });
}

export async function openFileChardev(options: ChardevOptionsOf<'file'>): Promise<Chardev> {
  const { O_RDONLY, O_WRONLY, O_CREAT, O_APPEND, O_TRUNC } = constants;
  const inputPath = options['input-path'];
  const input = inputPath === undefined ? undefined : await openFile(inputPath, O_RDONLY);
  try {
    const output = await openFile(options.path, O_WRONLY | O_CREAT | (options.append ? O_APPEND : O_TRUNC));
    return new StreamChardev('file', output.createWriteStream(), input?.createReadStream());
  } catch (error) {
    await input?.close();
    throw error;
  }
}

async function openFile(path: string, flags: number): Promise<FileHandle> {
  // A FIFO must not hold a thread that nothing can interrupt.
  return open(path, flags | constants.O_NONBLOCK | constants.O_NOCTTY).catch((error: unknown) => {
    throw EngineError.from(error, `Cannot open ${path}`);
  });
}
