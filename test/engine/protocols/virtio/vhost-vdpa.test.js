import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import test from 'ava';
import { CLI } from '../../../helpers/engine.js';
import { bootGuest, quote } from '../../../helpers/guest.js';
import { MIB } from '../../../helpers/scratch.js';

const CLIENT = fileURLToPath(new URL('_vdpa-client.py', import.meta.url));

test("data passes through QSD's VDUSE devices, by path and by fdset, and over an IOThread's death", async (t) => {
  const guest = await bootGuest({ cpus: 2 });
  t.teardown(() => guest.stop());
  const data = Buffer.concat([randomBytes(MIB), Buffer.alloc(MIB / 2), randomBytes(MIB / 2)]);
  writeFileSync(guest.path('source'), data);
  for (const name of ['first', 'second', 'result'])
    writeFileSync(guest.path(name), Buffer.alloc(data.length, 1));
  const exported = (name, blockBytes) =>
    `--blockdev file,node-name=${name},filename=${guest.path(name)} ` +
    `--export vduse-blk,id=${name},node-name=${name},name=${name},writable=on,logical-block-size=${blockBytes}`;
  const report = await guest.run(`
    started() { until [ -s $1 ]; do kill -0 $2; sleep 0.1; done; }
    rmmod virtio_vdpa
    ${quote(process.execPath)} ${quote(CLI)} --iothreads 1 --pidfile /tmp/engine.pid \\
      --chardev socket,id=qmp,path=/tmp/qmp.sock,server=on,wait=off --monitor qmp >&2 &
    engine=$!
    qemu-storage-daemon --pidfile /tmp/qsd.pid ${exported('first', 512)} ${exported('second', 4096)} >&2 &
    started /tmp/qsd.pid $!
    vdpa dev add name first mgmtdev vduse
    vdpa dev add name second mgmtdev vduse
    started /tmp/engine.pid $engine
    /usr/bin/python3 -S ${quote(CLIENT)} ${quote(guest.folder)}
    wait $engine`);
  const { refusals, reloaded } = JSON.parse(report);
  for (const refusal of refusals) t.regex(refusal, /it is in use/);
  t.true(reloaded.includes('by-path') && reloaded.includes('by-fdset'));
  for (const name of ['first', 'second', 'result']) t.true(readFileSync(guest.path(name)).equals(data), name);
});
