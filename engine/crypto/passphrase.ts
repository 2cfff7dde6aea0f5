import { EngineError } from '../../config/errors.js';
import type { CipherKey } from '../aio/sector-cipher.js';
import type { DriverContext } from '../block/driver.js';
import { withKey } from './scheme.js';

/** The codes by which a caller knows that asking the user could help. */
export const PassphraseCode = { missing: 'ENODATA', wrong: 'EBADMSG' } as const;

/** The key of `DriverContext.objects` for the secret that was given for a whole chain of images. */
export const CHAIN_SECRET_ROLE = 'chain-secret';

const LEGACY_KEY_BYTES = 16;
const LEGACY_SECTOR_BYTES = 512;

/** `role` is the driver's own option for it. */
export function requirePassphrase({ objects, children }: DriverContext<unknown>, role: string): Uint8Array {
  const passphrase = objects?.[role] ?? objects?.[CHAIN_SECRET_ROLE];
  if (passphrase !== undefined) return passphrase as Uint8Array;
  throw new EngineError(
    PassphraseCode.missing,
    `${children.file!.filename} is encrypted, and needs a passphrase. ` +
      `Put it in a secret object, and name that with "${role}" in a blockdev, "key-secret" beside "image", or --key-secret in engine img.`,
  );
}

/** For qcow and qcow2 with `encrypt.format=aes`: the passphrase is the key, and nothing shows whether it is right. */
export function legacyKey(context: DriverContext<unknown>): CipherKey {
  const passphrase = requirePassphrase(context, 'encrypt.key-secret');
  if (!context.settings.readOnly) {
    throw new EngineError(
      'EROFS',
      `${context.children.file!.filename} has the old AES encryption, which is weak and can only be read. ` +
        'Open it read-only, and move it to LUKS with "engine img convert".',
    );
  }
  const key = new Uint8Array(LEGACY_KEY_BYTES);
  key.set(passphrase.subarray(0, LEGACY_KEY_BYTES));
  const scheme = { mode: 'cbc', ivGenerator: 'plain64', ivHash: undefined, keyBytes: key.length } as const;
  return withKey(scheme, key, LEGACY_SECTOR_BYTES);
}

/** Refuses an `encrypt` option that does not fit the image. The user would believe in a protection that is not there. */
export function checkEncryptOption(
  filename: string,
  actual: 'none' | 'aes' | 'luks',
  option: { format?: string | undefined } | undefined,
): void {
  if (option === undefined || (actual !== 'none' && (option.format ?? actual) === actual)) return;
  throw new EngineError(
    'EINVAL',
    actual === 'none'
      ? `${filename} is not encrypted. Leave out the "encrypt" options.`
      : `${filename} is encrypted with ${actual}, not with ${option.format!}. Set encrypt.format=${actual}.`,
  );
}
