import { CorruptImageError, type ImageFile, readU64BE, writeU64BE } from '../../block/image-file.js';
import { ExtensionType, findExtension, type Header, type HeaderExtension } from './header.js';

export const EncryptionPointer = { offset: 0, length: 8, bytes: 16 } as const;

/** Where in the file the LUKS header and its key material lie. */
interface Place {
  offset: number;
  length: number;
}

export function findEncryptionHeader(file: ImageFile, header: Header): Place | undefined {
  const pointer = findExtension(header, ExtensionType.encryptionHeader);
  if (pointer === undefined) return undefined;
  if (pointer.length < EncryptionPointer.bytes)
    throw new CorruptImageError(file, 'the pointer to its encryption header is cut short');
  return {
    offset: readU64BE(pointer, EncryptionPointer.offset),
    length: readU64BE(pointer, EncryptionPointer.length),
  };
}

export function encodeEncryptionPointer({ offset, length }: Place): HeaderExtension {
  const data = Buffer.alloc(EncryptionPointer.bytes);
  writeU64BE(data, EncryptionPointer.offset, offset);
  writeU64BE(data, EncryptionPointer.length, length);
  return { type: ExtensionType.encryptionHeader, data };
}
