import { IMAGE, qemuPeer, testConformance } from '../../helpers/format-conformance.js';
import {
  CHEAP_ARGON2,
  createWithQemu,
  decryptWithCryptsetup,
  imageOpts,
  luksFormat,
  OBJECT,
  PASSPHRASE,
  SECRET,
} from '../../helpers/luks.js';
import { seeded } from '../../helpers/model.js';
import { MIB } from '../../helpers/scratch.js';

const createWithEngine = (files, line) => files.img(['create', ...OBJECT, ...line.split(' ')]);

function row(driver, variant, makers, more) {
  const options =
    driver === 'luks' ? { 'key-secret': 'key' } : { encrypt: { format: 'luks', 'key-secret': 'key' } };
  const peer = qemuPeer(driver, [...OBJECT, '--image-opts', imageOpts(driver, IMAGE)]);
  return { driver, variant, makers, options, peer, objects: [SECRET], ...more };
}

const luks = (options = '') => `-f luks -o key-secret=key,iter-time=1${options} ${IMAGE} 2M`;
const qcow2 = (options = '') =>
  `-f qcow2 -o encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=1${options} ${IMAGE} 3M`;
const byEngine = (line) => ({ 'made by the engine': (files) => createWithEngine(files, line) });

testConformance([
  row('luks', 'XTS', byEngine(luks()), { kill: true }),
  row(
    'luks',
    'CBC with ESSIV',
    byEngine(luks(',cipher-alg=aes-128,cipher-mode=cbc,ivgen-alg=essiv,hash-alg=sha1')),
  ),
  row(
    'luks',
    'version 2 with Argon2id and 4096-byte sectors',
    {
      'made by cryptsetup': (files) =>
        luksFormat(files, IMAGE, 3 * MIB, `--sector-size 4096 ${CHEAP_ARGON2}`),
    },
    { peer: { read: (files) => decryptWithCryptsetup(files, IMAGE, MIB) } },
  ),
  row(
    'qcow2',
    'with LUKS',
    { ...byEngine(qcow2()), 'made by QEMU': (files) => createWithQemu(files, qcow2()) },
    { kill: true, powerCuts: { objects: { 'encrypt.key-secret': Buffer.from(PASSPHRASE) } } },
  ),
  row('qcow2', 'with LUKS, subclusters and a backing file', {
    'made by the engine'(files) {
      files.file('base.raw', seeded(1).bytes(2 * MIB + 512));
      return createWithEngine(files, qcow2(',extended_l2=on,backing_file=base.raw,backing_fmt=raw'));
    },
  }),
]);
