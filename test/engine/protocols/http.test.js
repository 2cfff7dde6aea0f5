import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import test from 'ava';
import fc from 'fast-check';
import { startNginx } from '../../../dist/benchmarks/system/web-servers.js';
import { withoutCredentials } from '../../../dist/config/errors.js';
import { sampleDisk } from '../../helpers/disks.js';
import { CLI, startEngine } from '../../helpers/engine.js';
import { imageFolder } from '../../helpers/images.js';
import { eventually, launch, run } from '../../helpers/process.js';
import { sharedServer, testRemoteDriver } from '../../helpers/remote-conformance.js';
import { KIB, MIB, mountsUnder } from '../../helpers/scratch.js';
import { controlsOf, withNode } from '../../helpers/web.js';

const DATA = sampleDisk(8 * MIB);
const SMALL = DATA.subarray(0, 64 * KIB);
const BASIC = `Basic ${btoa('me:hunter2')}`;
process.env.no_proxy = '*';

const shared = sharedServer(async (t) => {
  const files = imageFolder(t);
  const directives = `
    location /whole/ { alias ${files.folder}/; max_ranges 0; }
    location /private/ { alias ${files.folder}/; if ($http_authorization != "${BASIC}") { return 401; } }`;
  const nginx = await startNginx(files.path('nginx'), files.folder, directives);
  t.teardown(() => nginx.daemon.stop());
  process.env.NODE_EXTRA_CA_CERTS = `${nginx.authority}/ca-cert.pem`;
  const objects = [
    { 'qom-type': 'tls-creds-x509', id: 'tls', endpoint: 'client', dir: nginx.authority },
    { 'qom-type': 'secret', id: 'password', data: 'hunter2' },
  ];
  files.file('small', SMALL);
  return {
    ...nginx,
    ...controlsOf(nginx.daemon),
    files,
    objects,
    engine: await startEngine(t, { iothreads: 1, objects }),
  };
});

for (const driver of ['http', 'https']) {
  testRemoteDriver(driver, {
    writable: false,
    server: Object.assign(Object.create(shared), {
      put(name, bytes) {
        shared.files.file(name, bytes);
        const url = `${shared.origins[driver]}/${name}`;
        const isSecure = driver === 'https';
        // QEMU 7.2's client can hang with several requests in flight, so it gets the file in one.
        const file = { driver, url, readahead: 16 * MIB, ...(isSecure && { sslverify: false }) };
        const options = { driver, url, ...(isSecure && { 'tls-creds': 'tls' }) };
        return { options, uri: url, qemuUri: `json:${JSON.stringify({ file })}` };
      },
    }),
  });
}

const web = (url, options) => ({
  driver: url.split(':')[0],
  url,
  'read-only': true,
  'reconnect-delay': 0,
  ...options,
});
const use = (url, options, action) => withNode(shared.engine, web(url, options), action);
const withLogin = (url) => url.replace('//', '//me:hunter2@');

/** A server of `DATA`. `meddle` may change the reply, and returns true if it has sent one itself. */
async function mock(t, meddle = () => false) {
  const requests = [];
  const server = createServer((request, response) => {
    const [start, last] = request.headers.range.match(/\d+/g).map(Number);
    const body = DATA.subarray(start, last + 1);
    requests.push({ start, length: body.length, url: request.url, headers: request.headers });
    response.statusCode = 206;
    response.setHeader('content-range', `bytes ${start}-${last}/${DATA.length}`);
    if (!meddle(response, body, request)) response.end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}/disk`, requests };
}

const redirect = (response, location) => response.writeHead(302, { location }).end();

test.serial('what cannot be opened is refused with its cause, and without credentials', async (t) => {
  const { http, https } = shared.origins;
  for (const [url, message, options] of [
    [`${http}/whole/small`, /ignores Range/],
    [`${withLogin(http)}/gone?signature=hunter2`, /\/gone: the server answered 404/],
    [`${http}/private/small`, /401.*credentials/],
    [`${https}/small`, /certificate is not accepted: self-signed/],
    [`${http}/small`, /read-only.*--snapshot/, { 'read-only': false }],
    ['http://me:hunter2 x@[', /needs a "url"/],
  ]) {
    t.notRegex((await t.throwsAsync(use(url, options), { message })).message, /hunter2/);
  }
  t.true((await use(`${https}/small`, { sslverify: false })).equals(SMALL));
  shared.files.file('empty');
  t.is((await use(`${http}/empty`)).length, 0);
});

test.serial('a file that changes on the server is an error', async (t) => {
  shared.files.file('changing', SMALL);
  await use(`${shared.origins.http}/changing`, {}, async (disk) => {
    await run('touch', ['-d', '2001-01-01', shared.files.path('changing')]);
    await t.throwsAsync(disk.read(0, 512), { code: 'EIO', message: /has changed.*ETag/ });
  });
});

test.serial('a changed file is still an error after its node was reopened', async (t) => {
  shared.files.file('reopened', SMALL);
  const url = `${shared.origins.http}/reopened`;
  await use(url, {}, async (disk) => {
    await run('touch', ['-d', '2001-01-01', shared.files.path('reopened')]);
    const options = [web(url, { 'node-name': 'node', cache: { 'no-flush': true } })];
    await shared.engine.execute('blockdev-reopen', { options });
    await t.throwsAsync(disk.read(0, 512), { code: 'EIO', message: /has changed.*ETag/ });
  });
});

test.serial('a reply that is not the range is an error', async (t) => {
  for (const [message, meddle] of [
    [/reply is short: 100 of 4096/, (response, body) => response.end(body.subarray(0, 100))],
    [
      /reply is short/,
      (response, body) => (response.write(body.subarray(0, 9), () => response.destroy()), true),
    ],
    [/longer than/, (response) => response.end(SMALL)],
    [/sent the range/, (response) => void response.setHeader('content-range', `bytes 1-4096/${DATA.length}`)],
    [/compresses/, (response) => void response.setHeader('content-encoding', 'gzip')],
    [/more than 8 times/, (response) => redirect(response, '/disk')],
    [/not http or https/, (response) => redirect(response, `file://${shared.files.path('small')}`)],
  ]) {
    const { url } = await mock(t, (response, body) => body.length > 1 && meddle(response, body));
    await t.throwsAsync(
      use(url, {}, (disk) => disk.read(0, 4096)),
      { code: 'EIO', message },
    );
  }
});

test.serial(
  'credentials stay with their origin and out of QMP, and an expired redirect is renewed',
  async (t) => {
    let ticket = 0;
    const mirror = await mock(
      t,
      (response, _body, { url }) => !url.endsWith(`=${ticket}`) && response.writeHead(403).end(),
    );
    const front = await mock(t, (response) => redirect(response, `${mirror.url}?ticket=${ticket}`));
    const options = { username: 'me', 'password-secret': 'password', cookie: 'id=hunter2' };
    await use(`${front.url}?signature=hunter2`, options, async (disk) => {
      ticket++;
      t.true((await disk.read(0, SMALL.length)).equals(SMALL));
      await shared.engine.execute('blockdev-add', {
        driver: 'raw',
        'node-name': 'part',
        file: 'node',
        offset: 512,
        'read-only': true,
      });
      t.notRegex(JSON.stringify(await shared.engine.execute('query-named-block-nodes')), /hunter2/);
      await shared.engine.execute('blockdev-del', { 'node-name': 'part' });
    });
    t.like(front.requests[1].headers, { authorization: BASIC, cookie: 'id=hunter2' });
    t.notRegex(JSON.stringify(mirror.requests), /authorization|hunter2/);
  },
);

test.serial(
  'random reads fetch only their pages, sequential ones fetch ahead, and the cache is bounded',
  async (t) => {
    const { url, requests } = await mock(t);
    await use(url, { 'cache-size': 2 * MIB }, async (disk) => {
      for (const mebibytes of [5, 1, 3, 5]) await disk.read(mebibytes * MIB, 4096);
      t.deepEqual(
        requests.splice(0).map(({ length }) => length),
        [1, 4096, 4096, 4096],
      );
      for (let offset = 0; offset < DATA.length; offset += 16 * KIB)
        if (!(await disk.read(offset, 16 * KIB)).equals(DATA.subarray(offset, offset + 16 * KIB)))
          t.fail(`at ${offset}`);
      t.true(requests.splice(0).length < 50);
      await disk.read(0, 4096);
      t.is(requests.length, 1);
    });
  },
);

test.serial(
  'a backing name reaches the network only with leave, and is recorded without credentials',
  async (t) => {
    const box = imageFolder(t);
    const base = `${shared.origins.http}/small`;
    const printed = await box.img(`create -f qcow2 -F raw -b ${withLogin(base)}?signature=hunter2 top`);
    t.notRegex(printed + box.read('top').toString('latin1'), /hunter2/);
    t.regex((await box.tryImg('convert -f qcow2 top copy')).stderr, /on the network.*--allow-remote-backing/);
    await box.img('convert --allow-remote-backing -f qcow2 top copy');
    t.true(box.read('copy').equals(SMALL));
  },
);

test.serial(
  'a remote image reaches the files beside it with its credentials, and no local file',
  async (t) => {
    const { files, origins, engine } = shared;
    const url = `${withLogin(origins.http)}/private/top`;
    const open = async (backing) => {
      await files.qemu(`create -f qcow2 -u -F raw -b ${backing} top 64k`);
      return withNode(engine, {
        driver: 'qcow2',
        'read-only': true,
        file: { driver: 'file', filename: url },
      });
    };
    t.true((await open('small')).equals(SMALL));
    const chain = await files.img(`info --backing-chain --output json ${url}`);
    t.is(JSON.parse(chain)[1].filename, `${origins.http}/private/small`);
    for (const [name, message] of [
      [files.path('small'), /may not name a local file/],
      [`file://${files.path('small')}`, /may not name local files/],
      [`nbd+unix:///?socket=${files.path('nbd.sock')}`, /may not name local files/],
      ['../small', /outside its folder/],
      [`${origins.http}/small`, /on the network/],
      ['./top', /makes a loop/],
    ]) {
      await t.throwsAsync(open(name), { message });
    }
    await files.qemu(`create -f qcow2 -o data_file=${files.path('data')} split 64k`);
    const split = { driver: 'qcow2', 'read-only': true, file: web(`${origins.http}/split`) };
    await t.throwsAsync(withNode(engine, split), {
      message: /data file, but a remote image may not name a local/,
    });
  },
);

test.serial('engine mount --snapshot makes a writable disk of a URL', async (t) => {
  const box = imageFolder(t);
  await shared.files.qemu('convert -c -O qcow2 small cloud.qcow2');
  const disk = box.path('disk.raw');
  const words = [CLI, 'mount', `${shared.origins.https}/cloud.qcow2`, disk, '--snapshot'];
  const { child, result } = launch(process.execPath, words);
  t.teardown(() => (child.kill(), result));
  await eventually(() => child.exitCode !== null || mountsUnder(box.folder).length > 0);
  await run('qemu-io', ['-f', 'raw', '-c', 'write -P 7 0 512', disk]);
  t.true((await readFile(disk)).equals(Buffer.from(SMALL).fill(7, 0, 512)));
});

test('no password or query of a URL survives in a message', (t) => {
  const hidden = fc.string().map((text) => `${text}hunter2`);
  const property = fc.property(hidden, hidden, (password, search) => {
    const url = Object.assign(new URL('https://me@127.0.0.1/disk'), { password, search });
    return !withoutCredentials(`Cannot open ${url.href}: no.`).includes('hunter2');
  });
  t.notThrows(() => fc.assert(property, { seed: 1 }));
});
