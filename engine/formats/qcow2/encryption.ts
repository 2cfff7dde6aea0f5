import type { DriverContext } from '../../block/driver.js';
import { CorruptImageError, type ImageFile } from '../../block/image-file.js';
import type { MappedEncryption } from '../../block/mapped/format.js';
import { describeVolume, readVolume, unlock } from '../../crypto/luks/unlock.js';
import type { Volume } from '../../crypto/luks/volume.js';
import { legacyKey, requirePassphrase } from '../../crypto/passphrase.js';
import { findEncryptionHeader } from './encryption-pointer.js';
import type { Header } from './header.js';

/** For an encrypted image. */
export async function unlockQcow2(
  context: DriverContext<unknown>,
  file: ImageFile,
  header: Header,
): Promise<MappedEncryption> {
  if (header.encryption === 'aes') return { key: legacyKey(context), ivOffsets: 'guest' };
  const [area, volume] = await readEmbeddedVolume(file, header);
  const passphrase = requirePassphrase(context, 'encrypt.key-secret');
  return { key: await unlock(area, volume, passphrase, context.thread.port), ivOffsets: 'host' };
}

export async function describeEncryption(file: ImageFile, header: Header): Promise<object> {
  if (header.encryption === 'aes') return { format: 'aes' };
  return { ...(await describeVolume(...(await readEmbeddedVolume(file, header)))), format: 'luks' };
}

async function readEmbeddedVolume(
  file: ImageFile,
  header: Header,
): Promise<[area: ImageFile, volume: Volume]> {
  const place = findEncryptionHeader(file, header);
  if (place === undefined || place.offset + place.length > file.size) {
    throw new CorruptImageError(file, 'its LUKS header is missing, or lies past the end of the file');
  }
  const area = {
    ...file,
    size: place.length,
    read: (at: number, length: number) => file.read(place.offset + at, length),
  };
  const volume = await readVolume(area);
  if (volume.version !== 1) throw new CorruptImageError(file, 'its LUKS header is not of version 1');
  return [area, volume];
}
