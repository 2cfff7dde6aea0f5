// A guest with a daemon inside, whose monitor the host can reach.
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CLI } from '../../../helpers/engine.js';
import { bootGuest, quote } from '../../../helpers/guest.js';
import { run } from '../../../helpers/process.js';
import { Monitor } from '../../../helpers/qmp.js';

const MONITOR_PORT = 4444;
export const NBD_SOCKET = '/tmp/nbd.sock';

export class Machine {
  /** By node name. Each daemon opens them all. */
  images = new Map();
  #cleanUps = [];

  static async boot() {
    const machine = new Machine();
    const folder = mkdtempSync(join(tmpdir(), 'block-engine-'));
    machine.#cleanUps.push(() => rmSync(folder, { recursive: true, force: true }));
    const path = join(folder, 'qmp.sock');
    machine.guest = await bootGuest({
      cpus: 2,
      qemuArguments: [
        ...['-chardev', `socket,id=qmp,path=${path},server=on,wait=off`],
        ...['-device', 'virtio-serial-pci,id=more,max_ports=3'],
        ...['-device', 'virtserialport,bus=more.0,nr=2,chardev=qmp'],
      ],
    });
    const socket = connect(path);
    await once(socket, 'connect');
    machine.monitor = new Monitor({ teardown: (step) => machine.#cleanUps.push(step) }, socket);
    return machine;
  }

  async createImage(name, size = '16M') {
    this.images.set(name, this.guest.path(`${name}.qcow2`));
    await run('qemu-img', ['create', '-f', 'qcow2', this.images.get(name), size]);
  }

  /** Starts the daemon, which takes many seconds under emulation. */
  async start(...flags) {
    const blockdevs = [...this.images].flatMap(([name, path]) => [
      '--blockdev',
      `qcow2,node-name=${name},discard=unmap,cache.direct=on,file.driver=file,file.filename=${path}`,
    ]);
    const line = [
      ...[process.execPath, CLI, '--pidfile', '/tmp/engine.pid'],
      ...['--chardev', `socket,id=qmp,host=127.0.0.1,port=${MONITOR_PORT},server=on,wait=off`],
      ...[
        '--monitor',
        'qmp',
        '--nbd-server',
        `addr.type=unix,addr.path=${NBD_SOCKET}`,
        ...blockdevs,
        ...flags,
      ],
    ];
    writeFileSync(this.guest.path('log'), '');
    await this.guest.run(`
      rm -f /tmp/engine.pid
      ${line.map(quote).join(' ')} >>${this.guest.path('log')} 2>&1 &
      until [ -s /tmp/engine.pid ]; do kill -0 $! || { cat ${this.guest.path('log')}; exit 1; }; sleep 0.2; done
      echo $! >/tmp/pid
      nc 127.0.0.1 ${MONITOR_PORT} <>$(echo /dev/vport*p2) >&0 &`);
    while ((await this.monitor.next()).QMP === undefined);
    await this.execute('qmp_capabilities');
  }

  /** Resolves once the daemon has ended. */
  signal(name) {
    return this.guest.run(`kill -${name} $(cat /tmp/pid); while kill -0 $(cat /tmp/pid); do sleep 0.1; done`);
  }

  get log() {
    return readFileSync(this.guest.path('log'), 'utf8');
  }

  execute(command, args) {
    return this.monitor.execute(command, args);
  }

  /** Waits for an event that no earlier call has returned. */
  async event(name) {
    const { events } = this.monitor;
    while (!events.some(({ event }) => event === name)) events.push(await this.monitor.next());
    return events.splice(
      events.findIndex(({ event }) => event === name),
      1,
    )[0].data;
  }

  async close() {
    await this.guest.stop();
    for (const step of this.#cleanUps) step();
  }
}
