import { createDecipheriv } from 'node:crypto';
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { EngineError } from '../../config/errors.js';
import type { SecretOptions } from '../../config/schemas/object.js';
import { decodeBase64 } from '../base64.js';
import { fixed, type ObjectType } from './object.js';

const MAX_FILE_BYTES = 1024 * 1024;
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
    const handle = await open(path, constants.O_RDONLY | constants.O_NOCTTY);
    const chunks = (await handle.createReadStream({ end: MAX_FILE_BYTES }).toArray()) as Buffer[];
    const bytes = Buffer.concat(chunks);
    if (bytes.length > MAX_FILE_BYTES) throw invalid('it is larger than 1 MiB');
    return bytes;
  } catch (error) {
    throw EngineError.from(error, `cannot read ${path}`);
  }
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
