import { copyFileSync } from 'node:fs';
import { imageFolder } from './images.js';
import { run } from './process.js';

export const PASSPHRASE = 'correct hörse';
export const SECRET = { 'qom-type': 'secret', id: 'key', data: PASSPHRASE };
/** For both qemu-img and `engine img`. */
export const OBJECT = ['--object', `secret,id=key,data=${PASSPHRASE}`];
export const CHEAP_PBKDF2 = '--pbkdf pbkdf2 --pbkdf-force-iterations 1000';
export const CHEAP_ARGON2 = '--pbkdf-force-iterations 4 --pbkdf-memory 64';

export function cryptsetup(files, line, keyFile = files.file('key', PASSPHRASE)) {
  const flags = ['--batch-mode', '--disable-locks', '--key-file', keyFile];
  return run('/sbin/cryptsetup', [...flags, ...line.split(' ')], { cwd: files.folder });
}

/** A volume with a small header. */
export async function luksFormat(files, name, size, flags) {
  files.file(name, size);
  const layout = flags.includes('luks1') ? '--align-payload 8' : '--offset 2048';
  await cryptsetup(files, `luksFormat ${layout} ${flags} ${name}`);
}

/** The plaintext of a LUKS2 volume, as cryptsetup finds it. */
export async function decryptWithCryptsetup(files, name, payloadOffset) {
  const work = `plain-${Math.random()}`;
  copyFileSync(files.path(name), files.path(work));
  await cryptsetup(files, `reencrypt --decrypt --force-offline-reencrypt --header ${work}.header ${work}`);
  return files.read(work).subarray(0, -payloadOffset);
}

/** qemu-img gives up when its timing of PBKDF2 sees no clock tick, which is a matter of chance. */
export async function createWithQemu(files, line) {
  for (let attempt = 0; ; attempt++) {
    try {
      return await files.qemu(['create', ...OBJECT, ...line.split(' ')]);
    } catch (error) {
      if (attempt > 50 || !/accurate CPU usage/.test(error.message)) throw error;
    }
  }
}

/** An `imageFolder` whose `engine img` knows the secret "key". */
export function keyedFolder(t) {
  const files = imageFolder(t);
  const keyed = (line) => line.split(' ').toSpliced(1, 0, ...OBJECT);
  return {
    ...files,
    img: (line) => files.img(Array.isArray(line) ? line : keyed(line)),
    tryImg: (line) => files.tryImg(keyed(line)),
    qemu: (line) => files.qemu(Array.isArray(line) ? line : keyed(line)),
  };
}

export function imageOpts(driver, name) {
  return `driver=${driver},file.filename=${name},${driver === 'luks' ? '' : 'encrypt.'}key-secret=key`;
}

export function luksNode(filename, options = {}) {
  return {
    'node-name': 'disk',
    driver: 'luks',
    'key-secret': 'key',
    file: { driver: 'file', filename },
    ...options,
  };
}
