import { copyFileSync, readFileSync, truncateSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import test from 'ava';
import fc from 'fast-check';
import { HOST, startSshd, WITHOUT_SSH_FILES } from '../../../dist/benchmarks/system/web-servers.js';
import { sshScheme } from '../../../dist/config/ssh-uri.js';
import { sampleDisk } from '../../helpers/disks.js';
import { startEngine } from '../../helpers/engine.js';
import { imageFolder } from '../../helpers/images.js';
import { eventually, run } from '../../helpers/process.js';
import { testRemoteDriver } from '../../helpers/remote-conformance.js';
import { testMoveTo } from '../../helpers/remote-jobs.js';
import { KIB, MIB } from '../../helpers/scratch.js';
import { controlsOf, withNode } from '../../helpers/web.js';

const SMALL = sampleDisk(64 * KIB);
const HOLDERS_SCRIPT = 'find /proc/[0-9]*/fd -lname "$0" 2>/dev/null; true';

async function start(t, sftpFlags) {
  const files = imageFolder(t);
  const sshd = await startSshd(files.path('sshd'), sftpFlags);
  t.teardown(() => sshd.stop());
  const { port, user, fingerprint } = sshd;
  function locate(name) {
    const path = files.path(name);
    const server = { host: HOST, port: String(port) };
    const { identity, knownHosts } = sshd.files;
    return {
      options: { driver: 'ssh', server, path, 'identity-file': identity, 'known-hosts': knownHosts },
      uri: `ssh://${user}@${HOST}:${port}${path}?host_key_check=sha256:${fingerprint}`,
    };
  }
  const put = (name, bytes) => (files.file(name, bytes), locate(name));
  return { ...controlsOf(sshd.daemon), sshd, files, locate, put, qemuWrapper: WITHOUT_SSH_FILES };
}

const server = testRemoteDriver('ssh', {
  async start(t) {
    const started = await start(t);
    // A URI logs in through the agent.
    Object.assign(process.env, { SSH_AUTH_SOCK: started.sshd.files.agent, HOME: started.files.folder });
    const objects = [{ 'qom-type': 'secret', id: 'passphrase', data: 'hunter2' }];
    return { ...started, engine: await startEngine(t, { iothreads: 1, objects }) };
  },
});

testMoveTo('ssh', server);

/** Stops the server processes that have the file open. Returns the function that wakes them. */
async function stall(t, path) {
  const holders = await run('sh', ['-c', HOLDERS_SCRIPT, path]);
  const pids = holders.match(/(?<=^\/proc\/)\d+/gm).map(Number);
  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  const wake = () => {
    for (const pid of pids.splice(0)) process.kill(pid, 'SIGCONT');
  };
  t.teardown(wake);
  return wake;
}

/** Writes "new" while the server still holds "old", and checks that "new" stays. */
async function overwriteStalled(t, disk, wake) {
  const writing = eventually(() =>
    disk.write(0, Buffer.from('new')).then(
      () => true,
      () => false,
    ),
  );
  await Promise.race([writing, setTimeout(700)]).finally(wake);
  await writing;
  await setTimeout(100);
  t.is(String(await disk.read(0, 3)), 'new');
}

async function serveAlone(t, options) {
  const node = { 'node-name': 'disk', ...options };
  const engine = await startEngine(t, { iothreads: 1, blockdevs: [node] });
  const reopen = () => engine.execute('blockdev-reopen', { options: [node] });
  async function restartThread() {
    const restarted = new Promise((resolve) => engine.on('IOTHREAD_RESTARTED', resolve));
    await engine.execute('x-kill-iothread', { id: '#pool0' });
    await restarted;
  }
  return { disk: await engine.open('disk'), reopen, restartThread };
}

const use = (options, action) =>
  withNode(server.engine, { ...server.put('small', SMALL).options, ...options }, action);

test.serial('a host key must be known, unless the check is turned off', async (t) => {
  const { files, sshd } = server;
  const line = readFileSync(sshd.files.knownHosts, 'utf8');
  const otherKey = readFileSync(`${sshd.files.identity}.pub`, 'utf8');
  const known = (text) => ({ 'known-hosts': files.file('hosts', text) });
  for (const [text, message] of [
    ['', /SHA256:\S+ is not in known_hosts/],
    [`!*:${sshd.port},${line}`, /not in known_hosts/],
    [`[127.0.0.?]:* ${otherKey}`, /differs from the one in known_hosts/],
    [`${line}@revoked ${line}`, /is revoked/],
  ]) {
    await t.throwsAsync(use(known(text)), { code: 'EPERM', message });
  }
  const byHash = (hash) => ({ 'host-key-check': { mode: 'hash', type: 'sha256', hash } });
  await t.throwsAsync(use(byHash('00')), { message: /does not match host-key-check/ });
  const printed = (await run('ssh-keygen', ['-l', '-f', sshd.files.hostKey])).split(' ')[1];
  const hashed = known(line);
  await run('ssh-keygen', ['-H', '-f', hashed['known-hosts']]);
  for (const options of [hashed, byHash(printed), { 'host-key-check': { mode: 'none' } }])
    t.true((await use(options)).equals(SMALL));
});

test.serial('a wrong key, a locked key and a missing file are named as such', async (t) => {
  const { files, sshd } = server;
  await t.throwsAsync(use({ 'identity-file': sshd.files.hostKey }), {
    code: 'EACCES',
    message: /accepts no key/,
  });
  await t.throwsAsync(use({ path: files.path('gone') }), { code: 'ENOENT' });
  await t.throwsAsync(use({ path: files.folder, 'read-only': true }), { message: /not a regular file/ });
  const locked = { 'identity-file': files.path('locked') };
  copyFileSync(sshd.files.identity, files.path('locked'));
  await run('ssh-keygen', ['-p', '-a', '1', '-N', 'hunter2', '-f', files.path('locked')]);
  await t.throwsAsync(use(locked), { message: /passphrase-secret/ });
  t.true((await use({ ...locked, 'passphrase-secret': 'passphrase' })).equals(SMALL));
});

test.serial('a file that was cut short on the server is an error', async (t) => {
  await use({}, async (disk) => {
    truncateSync(server.files.path('small'), 1000);
    await t.throwsAsync(disk.read(0, 4096), { code: 'EIO', message: /reply is short/ });
  });
});

test.serial('writes that a restart lost are sent again, or else no flush succeeds', async (t) => {
  const loseWrite = async (disk) => {
    await disk.write(0, Buffer.from('unflushed'));
    await server.restart();
    server.put('small', SMALL);
    await disk.read(0, 1).catch(() => disk.read(0, 1));
    await disk.flush();
  };
  await use({ 'reconnect-delay': 30 }, loseWrite);
  t.is(server.files.read('small').toString('latin1', 0, 9), 'unflushed');
  await t.throwsAsync(use({}, loseWrite), { message: /may be lost/ });
});

test.serial('a write that timed out in a stalled server process does not undo a newer one', async (t) => {
  const { options } = server.put('stalled', SMALL);
  await use({ ...options, timeout: 1, 'reconnect-delay': 30 }, async (disk) => {
    const wake = await stall(t, options.path);
    const late = async () => {
      await disk.write(0, Buffer.from('old'));
      await disk.write(0, Buffer.from('new'));
    };
    const writing = late();
    await Promise.race([writing, setTimeout(1800)]).finally(wake);
    await writing;
    await disk.flush();
    t.is(String(await disk.read(0, 3)), 'new');
  });
});

test.serial('a stalled write does not undo one that follows a reopen', async (t) => {
  const { options } = server.put('reopened', SMALL);
  const { disk, reopen } = await serveAlone(t, { ...options, timeout: 1 });
  const wake = await stall(t, options.path);
  await t.throwsAsync(disk.write(0, Buffer.from('old')), { code: 'ETIMEDOUT' });
  await reopen();
  await overwriteStalled(t, disk, wake);
});

test.serial('a stalled write does not undo one that follows the restart of its thread', async (t) => {
  const { options } = server.put('orphaned', SMALL);
  const { disk, restartThread } = await serveAlone(t, options);
  const wake = await stall(t, options.path);
  void disk.write(0, Buffer.from('old')).catch(() => undefined);
  await setTimeout(100);
  await restartThread();
  await overwriteStalled(t, disk, wake);
});

test.serial(
  'requests wait for the server after a reopen and a thread restart during an outage',
  async (t) => {
    const { options } = server.put('outage', SMALL);
    const { disk, reopen, restartThread } = await serveAlone(t, { ...options, 'reconnect-delay': 30 });
    await server.sshd.daemon.stop();
    let writing;
    try {
      await reopen();
      await restartThread();
      writing = disk.write(0, Buffer.from('back'));
    } finally {
      await server.sshd.daemon.start();
    }
    await writing;
    await disk.flush();
    t.is(server.files.read('outage').toString('latin1', 0, 4), 'back');
  },
);

test.serial('a server without fsync gets a warning', async (t) => {
  const { options } = (await start(t, '-P fsync')).put('small', SMALL);
  await withNode(server.engine, options, (disk) => disk.write(0, SMALL).then(() => disk.flush()));
  t.regex(server.engine.logged.join('\n'), /has no fsync/);
});

test.serial('engine img makes images on a server, and never over its source', async (t) => {
  const { files, locate } = server;
  files.file('source', sampleDisk(MIB));
  await files.img(`convert -O qcow2 source ${locate('base').uri}`);
  await files.img(`create -f qcow2 -b base -F qcow2 ${locate('top').uri}`);
  t.regex(await files.img(`check ${locate('base').uri}`), /No errors/);
  t.regex(
    (await files.tryImg(`convert ${locate('top').uri} ${locate('base').uri}`)).stderr,
    /same command uses it/,
  );
  t.regex(await files.qemu('compare source top'), /identical/);
});

test('a URI names the same file as the options that it was made from', (t) => {
  const name = fc.string({ unit: 'grapheme', minLength: 1 }).filter((text) => !/[/\0]|^\.\.?$/.test(text));
  const property = fc.property(name, name, (user, file) => {
    const options = { driver: 'ssh', server: { host: '::1', port: '22' }, path: `/${file}`, user };
    t.like(sshScheme.parse(sshScheme.format(options)).options, options);
  });
  fc.assert(property, { seed: 1 });
});
