import { copyFileSync, cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { listServer } from '../../dist/actors/nbd-list.js';
import { counted, u16 } from '../../dist/engine/nbd/messages.js';
import { matchesGlob } from '../../dist/engine/net/authorization.js';
import { iothreads, startEngine } from '../helpers/engine.js';
import { exercise, seeded } from '../helpers/model.js';
import {
  freePort,
  RawPeer,
  serveOverNbd,
  startNbdkit,
  startQemuNbd,
  unixAddress,
  verifyOverNbd,
  withLibnbd,
} from '../helpers/nbd.js';
import { attempt, eventually, run } from '../helpers/process.js';
import { MIB, scratch } from '../helpers/scratch.js';

const contents = seeded(5).bytes(4 * MIB);
const ALICE = 'O=Example,CN=alice';
const NOBODY = 65534;
const root = mkdtempSync(join(tmpdir(), 'block-engine-tls-'));
const at = (...names) => join(root, ...names);

/** Makes `folder`/`role`-cert.pem and its key, signed by the authority in the folder `signer`, if any. */
async function certify(folder, role, subject, signer) {
  mkdirSync(at(folder), { recursive: true });
  const extensions = [
    'basicConstraints=CA:FALSE',
    'subjectAltName=DNS:localhost',
    `extendedKeyUsage=${role}Auth`,
  ];
  const signing = signer && ['-CA', at(signer, 'ca-cert.pem'), '-CAkey', at(signer, 'ca-key.pem')];
  await run('openssl', [
    ...'req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj'.split(' '),
    ...[subject, '-keyout', at(folder, `${role}-key.pem`), '-out', at(folder, `${role}-cert.pem`)],
    ...(signer ? [...signing, ...extensions.flatMap((text) => ['-addext', text])] : []),
  ]);
  if (signer) copyFileSync(at('ca', 'ca-cert.pem'), at(folder, 'ca-cert.pem'));
}

test.before(async () => {
  await certify('ca', 'ca', '/CN=authority');
  await certify('other-ca', 'ca', '/CN=other');
  await certify('server', 'server', '/CN=localhost', 'ca');
  await certify('alice', 'client', '/O=Example/CN=alice', 'ca');
  await certify('bob', 'client', '/O=Example/CN=bob', 'ca');
  await certify('stranger', 'client', '/O=Example/CN=alice', 'other-ca');
  writeFileSync(at('keys.psk'), `alice:${'a1'.repeat(32)}\nbob:${'b2'.repeat(32)}\n`);
  writeFileSync(at('wrong.psk'), `alice:${'c3'.repeat(32)}\n`);
});
test.after.always(() => rmSync(root, { recursive: true }));

const x509 = (folder, options) => ({ 'qom-type': 'tls-creds-x509', id: 'tls', dir: at(folder), ...options });
const psk = (options) => ({ 'qom-type': 'tls-creds-psk', id: 'tls', dir: root, ...options });
const keyval = (options) =>
  Object.entries(options)
    .map((entry) => entry.join('='))
    .join();
const SERVER = { endpoint: 'server' };

async function serveSecurely(t, objects, exported) {
  const port = await freePort();
  const authz = objects.find(({ id }) => id === 'authz')?.id;
  const server = { addr: { type: 'inet', host: '127.0.0.1', port }, 'tls-creds': 'tls', 'tls-authz': authz };
  return {
    ...(await serveOverNbd(t, contents.length, { server, exported, config: { objects } })),
    port,
    certified: (folder) => `nbds://localhost:${port}/disk?tls-certificates=${at(folder)}`,
    keyed: (user, file = 'keys.psk') => `nbds://${user}@localhost:${port}/disk?tls-psk-file=${at(file)}`,
  };
}

const admits = async (uri) => (await attempt('nbdinfo', ['--size', uri])).code === 0;

const kinds = {
  certificates: {
    server: x509('server', SERVER),
    client: x509('alice'),
    uri: (served) => served.certified('alice'),
  },
  'a shared key': {
    server: psk(SERVER),
    client: psk({ username: 'alice' }),
    uri: (served) => served.keyed('alice'),
  },
};

for (const [title, { server, client, uri }] of Object.entries(kinds)) {
  for (const iothread of [undefined, 'own']) {
    test.serial(`libnbd and QEMU use an export on ${iothread ?? 'pool'} threads with ${title}`, async (t) => {
      const served = await serveSecurely(t, [server, ...iothreads('own')], { iothread });
      const source = served.files.file('source', contents);
      await run('nbdcopy', [source, uri(served)]);
      t.true(readFileSync(served.image).equals(contents));
      const options = `driver=nbd,host=localhost,port=${served.port},export=disk,tls-creds=tls`;
      const qemu = ['--object', keyval(client), '--image-opts', options];
      await run('qemu-img', ['compare', ...qemu, `driver=file,filename=${source}`]);
      await run('qemu-io', [...qemu, '-c', 'write -P 9 0 1M', '-c', 'read -P 9 0 1M']);
      const script = 'h = connect(); report(byte=h.pread(1, 0).hex()); h.shutdown()';
      t.deepEqual(await withLibnbd(uri(served), script), { byte: '09' });
      t.like(await listServer(uri(served)), { tls: true });
      await eventually(() => served.engine.execute('block-export-del', { id: 'nbd' }).catch(() => undefined));
    });
  }

  const peers = {
    nbdkit: (t, socket, image) => {
      const keys = server.dir === root ? `--tls-psk=${at('keys.psk')}` : `--tls-certificates=${server.dir}`;
      return startNbdkit(t, socket, ['--tls=require', keys, 'file', image]);
    },
    'qemu-nbd': (t, socket, image) => {
      // The same subject passes our own tls-authz, below.
      const authz = [
        '--object',
        `authz-simple,id=authz,identity=${ALICE.replace(',', ',,')}`,
        '--tls-authz=authz',
      ];
      const tls = ['--object', keyval(server), '--tls-creds=tls', ...(server.dir === root ? [] : authz)];
      return startQemuNbd(t, socket, [...tls, '-f', 'raw', image]);
    },
  };
  for (const [peer, start] of Object.entries(peers)) {
    test.serial(`the client uses ${peer} with ${title}`, async (t) => {
      const files = scratch(t);
      await start(t, files.path('sock'), files.file('disk.img', contents));
      const node = { driver: 'nbd', 'node-name': 'disk', server: unixAddress(files.path('sock')) };
      const engine = await startEngine(t, { objects: [client] });
      await t.throwsAsync(engine.execute('blockdev-add', node), { message: /requires TLS/ });
      await engine.execute('blockdev-add', { ...node, 'tls-creds': 'tls', 'tls-hostname': 'localhost' });
      await exercise([await engine.open('disk')], Buffer.from(contents), { seed: 6, operations: 100 });
    });
  }
}

test.serial('fio verifies what it writes over TLS', async (t) => {
  const { files, port } = await serveSecurely(t, [x509('server', SERVER)]);
  // fio takes no keys in a URI. libnbd looks for them in the home folder of any user but root.
  const uid = process.geteuid() || NOBODY;
  cpSync(at('alice'), files.path('.pki/libnbd'), { recursive: true });
  await run('chown', ['-R', String(uid), files.folder]);
  const user = { uid, cwd: files.folder, env: { ...process.env, HOME: files.folder } };
  await t.notThrowsAsync(verifyOverNbd(`nbds://localhost:${port}/disk`, contents.length, user));
});

test.serial('a revoked certificate is turned away, and a key may have a password', async (t) => {
  await certify('guarded', 'server', '/CN=localhost', 'ca');
  writeFileSync(at('index'), '');
  writeFileSync(
    at('ca.cnf'),
    '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n',
  );
  const authority = 'ca -config ca.cnf -cert ca/ca-cert.pem -keyfile ca/ca-key.pem';
  for (const line of [
    `${authority} -revoke bob/client-cert.pem`,
    `${authority} -gencrl -out guarded/ca-crl.pem`,
    'pkey -in guarded/server-key.pem -aes256 -passout pass:sesame -out locked.pem',
  ])
    await run('openssl', line.split(' '), { cwd: root });
  copyFileSync(at('locked.pem'), at('guarded', 'server-key.pem'));
  const guarded = (data) =>
    serveSecurely(t, [
      { 'qom-type': 'secret', id: 'word', data },
      x509('guarded', { ...SERVER, passwordid: 'word' }),
    ]);
  await t.throwsAsync(guarded('wrong'), { message: /unusable/ });
  const { certified } = await guarded('sesame');
  t.deepEqual([await admits(certified('alice')), await admits(certified('bob'))], [true, false]);
});

test.serial('nothing is revealed before STARTTLS, and a stalled TLS handshake times out', async (t) => {
  const server = { 'tls-creds': 'tls', 'handshake-max-seconds': 1, 'max-connections': 1 };
  const { socket } = await serveOverNbd(t, MIB, { server, config: { objects: [psk(SERVER)] } });
  const peer = await RawPeer.greeted(t, socket);
  for (const option of [3, 6, 7, 8, 9, 10, 11, 99]) {
    t.like(await peer.option(option, counted(Buffer.from('disk')), u16(0)), [{ type: 2 ** 31 + 5 }]);
  }
  t.deepEqual(await peer.option(1, Buffer.from('disk')), []);
  for (const after of ['', 'not a TLS record at all']) {
    const stalled = await RawPeer.greeted(t, socket);
    t.like(await stalled.option(5), [{ type: 1 }]);
    stalled.write(Buffer.from(after));
    await stalled.drain();
  }
  await RawPeer.greeted(t, socket);
});

test.serial('verify-peer turns away a client without a trusted certificate, unless it is off', async (t) => {
  const strict = await serveSecurely(t, [x509('server', SERVER)]);
  t.false(await admits(strict.certified('ca')));
  await t.throwsAsync(listServer(strict.certified('stranger')));
  await eventually(() => /not trusted/.test(strict.engine.logged.join()));
  const lax = await serveSecurely(t, [x509('server', { ...SERVER, 'verify-peer': false })]);
  t.true(await admits(lax.certified('ca')));
});

test.serial('the client refuses a server that it cannot verify, or that has no TLS', async (t) => {
  const served = await serveSecurely(t, [x509('server', { ...SERVER, 'verify-peer': false })]);
  await t.throwsAsync(listServer(served.certified('other-ca')), { message: /TLS failed/ });
  await t.throwsAsync(listServer(`${served.certified('ca')}&tls-hostname=elsewhere`), {
    message: /elsewhere/,
  });
  await t.throwsAsync(listServer(served.keyed('alice')), { message: /TLS failed/ });
  const exports = [{ type: 'nbd', id: 'disk', image: served.certified('ca') }];
  const plain = await serveOverNbd(t, 0, { config: { blockdevs: [], exports } });
  t.true(await admits(plain.uri));
  const secured = `${plain.uri.replace('nbd', 'nbds')}&tls-hostname=localhost`;
  await t.throwsAsync(listServer(secured), { message: /does not offer TLS/ });
});

test.serial('tls-authz admits by identity, by list and by a file that can change', async (t) => {
  const filename = scratch(t).file(
    'list.json',
    JSON.stringify({ rules: [{ match: ALICE, policy: 'allow' }] }),
  );
  const rules = [
    { match: '*CN=b?b', policy: 'deny', format: 'glob' },
    { match: 'O=Example,*', policy: 'allow', format: 'glob' },
  ];
  let served;
  for (const authz of [
    { 'qom-type': 'authz-simple', identity: ALICE },
    { 'qom-type': 'authz-list', rules },
    { 'qom-type': 'authz-list-file', filename, refresh: true },
  ]) {
    served = await serveSecurely(t, [x509('server', SERVER), { ...authz, id: 'authz' }]);
    t.deepEqual(
      [await admits(served.certified('alice')), await admits(served.certified('bob'))],
      [true, false],
    );
  }
  writeFileSync(filename, '{"policy": "allow"}');
  t.true(await admits(served.certified('bob')));
  writeFileSync(filename, '{"policy": "allow"');
  t.false(await admits(served.certified('alice')));
});

test.serial('a wrong key and a user outside tls-authz are turned away', async (t) => {
  const { keyed } = await serveSecurely(t, [
    psk(SERVER),
    { 'qom-type': 'authz-simple', id: 'authz', identity: 'alice' },
  ]);
  const uris = [keyed('alice'), keyed('alice', 'wrong.psk'), keyed('bob')];
  t.deepEqual(await Promise.all(uris.map(admits)), [true, false, false]);
});

test.serial('unusable credentials are refused at the start', async (t) => {
  await t.throwsAsync(serveSecurely(t, [x509('alice')]), { message: /endpoint=server/ });
  await t.throwsAsync(serveSecurely(t, [x509('alice', SERVER)]), {
    message: /server-cert.pem: no such file/,
  });
});

test('a glob matches what its regular expression matches', (t) => {
  const text = (...units) => fc.string({ unit: fc.constantFrom(...units) });
  const property = fc.property(text('a', 'b', '*', '?'), text('a', 'b', '*'), (glob, subject) => {
    const expression = new RegExp(`^${glob.replaceAll('?', '.').replaceAll('*', '.*')}$`);
    return matchesGlob(glob, subject) === expression.test(subject);
  });
  t.notThrows(() => fc.assert(property, { seed: 1, numRuns: 2000 }));
});
