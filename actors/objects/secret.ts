import { createDecipheriv } from 'node:crypto';
import { constants, createReadStream, fstat, open } from 'node:fs';
import { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { EngineError } from '../../config/errors.js';
import type { SecretOptions } from '../../config/schemas/object.js';
import { decodeBase64 } from '../base64.js';
import { fixed, type ObjectType } from './object.js';

const MAX_FILE_BYTES = 1024 * 1024;
const PIPE_TIMEOUT_MS = 30_000;
const KEY_BYTES = 32;
const IV_BYTES = 16;

/** Its value is the secret's bytes. No message or property shows them. */
export const createSecret: ObjectType<SecretOptions, Uint8Array> = async ({ options, useObject }) => {
  const { id, data, file, format = 'raw', keyid, iv } = options;
  try {
    if ((data === undefined) === (file === undefined)) throw invalid('give either "data" or "file"');
    let bytes = file === undefined ? Buffer.from(data!) : await readSecretFile(file);
    if (format === 'base64') bytes = decodeBase64(bytes.toString('latin1'), 'the data');
    if (keyid !== undefined) bytes = unwrap(bytes, useObject(keyid, ['secret']) as Uint8Array, iv);
    const properties = {
      format: fixed('QCryptoSecretFormat', format),
      keyid: fixed('string', keyid ?? ''),
      iv: fixed('string', iv ?? ''),
      file: fixed('string', file ?? ''),
      data: { type: 'string' },
    };
    // A copy of its own: cloning a Buffer to another thread takes along the whole pool that it lies in.
    return { value: new Uint8Array(bytes), properties };
  } catch (error) {
    throw EngineError.from(error, `Secret "${id}"`);
  }
};

function invalid(message: string): EngineError {
  return new EngineError('EINVAL', `${message}.`);
}

async function readSecretFile(path: string): Promise<Buffer> {
  try {
    let bytes = Buffer.alloc(0);
    for await (const chunk of (await openStream(path)) as AsyncIterable<Buffer>) {
      bytes = Buffer.concat([bytes, chunk]);
      if (bytes.length > MAX_FILE_BYTES) throw invalid('it is larger than 1 MiB');
    }
    return bytes;
  } catch (error) {
    throw EngineError.from(error, `cannot read ${path}`);
  }
}

/** A pipe is a good way to pass a secret, but one that nobody writes to must not hold up the engine for ever. */
async function openStream(path: string): Promise<Readable> {
  const fd = await promisify(open)(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  if (!(await promisify(fstat)(fd)).isFIFO()) return createReadStream(path, { fd });
  const pipe = new Socket({ fd, writable: false });
  return pipe.setTimeout(PIPE_TIMEOUT_MS, () => {
    pipe.destroy(new EngineError('ETIMEDOUT', `the pipe was silent for ${PIPE_TIMEOUT_MS / 1000} seconds.`));
  });
}

function unwrap(wrapped: Buffer, key: Uint8Array, ivText: string | undefined): Buffer {
  if (key.length !== KEY_BYTES) throw invalid(`the secret that "keyid" names must have ${KEY_BYTES} bytes`);
  if (ivText === undefined) throw invalid('"keyid" needs "iv"');
  const iv = decodeBase64(ivText, '"iv"');
  if (iv.length !== IV_BYTES) throw invalid(`"iv" must have ${IV_BYTES} bytes`);
  try {
    const cipher = createDecipheriv('aes-256-cbc', key, iv);
    return Buffer.concat([cipher.update(wrapped), cipher.final()]);
  } catch {
    throw invalid('it does not decrypt with that "keyid" and "iv"');
  }
}
