// An emulated Linux machine, for the devices that the host's kernel may lack.
import { existsSync, mkdtempSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { guestImage } from '../../scripts/lib/guest-image.js';
import { launch } from './process.js';

const CHECKOUT = realpathSync(fileURLToPath(new URL('../..', import.meta.url)));
const COMMAND_TIMEOUT_MS = 240_000;
const KERNEL_FLAGS = 'console=ttyS0 quiet panic=-1 mitigations=off no_timer_check cryptomgr.notests';

/** Makes one shell word of any text. */
export function quote(text) {
  return `'${String(text).replaceAll("'", `'\\''`)}'`;
}

/** What the guest needs of the host to run its programs and ours. */
function programFolders() {
  const node = dirname(realpathSync(process.execPath));
  const folders = ['/usr', '/etc', CHECKOUT, realpathSync(join(CHECKOUT, 'node_modules')), node];
  return folders.filter((folder) => !folders.some((other) => folder.startsWith(`${other}/`)));
}

function machineArguments({ kernel, initramfs }, shares, { cpus, memoryMib, consolePath }) {
  const escape = (path) => path.replaceAll(',', ',,');
  return [
    ...['-nodefaults', '-no-user-config', '-no-reboot', '-display', 'none', '-nic', 'none'],
    ...['-accel', 'tcg', '-smp', cpus, '-m', memoryMib, '-machine', 'q35,memory-backend=memory'],
    ...['-object', `memory-backend-memfd,id=memory,size=${memoryMib}M,share=on`],
    ...['-kernel', kernel, '-initrd', initramfs, '-append', KERNEL_FLAGS, '-serial', `file:${consolePath}`],
    ...['-chardev', 'stdio,id=shell,signal=off', '-device', 'virtio-serial-pci,max_ports=2'],
    ...['-device', 'virtserialport,chardev=shell'],
    ...shares.flatMap(({ path, writable }, index) => [
      '-virtfs',
      `local,path=${escape(path)},mount_tag=share${index},security_model=none,multidevs=remap` +
        (writable ? '' : ',readonly=on'),
    ]),
  ];
}

function mountCommand({ path, writable }, index) {
  const options = `trans=virtio,version=9p2000.L,msize=512000,${writable ? 'cache=none' : 'ro,cache=loose'}`;
  return `mkdir -p ${quote(path)}; mount -t 9p -o ${options} share${index} ${quote(path)}`;
}

class Guest {
  #qemu;
  #lines;
  #turn = Promise.resolve();

  constructor(folder, qemuArguments) {
    /** A scratch folder that both sides may write, at the same path. It goes with the guest. */
    this.folder = folder;
    // The parent-death signal ends QEMU even when this process is killed.
    const command = ['--pdeathsig', 'KILL', 'qemu-system-x86_64', ...qemuArguments];
    this.#qemu = launch('setpriv', command, { timeout: 0 });
    this.#qemu.child.stdin.on('error', () => undefined);
    this.#lines = createInterface({ input: this.#qemu.child.stdout })[Symbol.asyncIterator]();
  }

  path(name) {
    return join(this.folder, name);
  }

  /** What the guest's kernel and QEMU have complained of. */
  get console() {
    const path = this.path('console.log');
    return (existsSync(path) ? readFileSync(path, 'utf8') : '') + this.#qemu.output.stderr;
  }

  /** The guest's next line. One that does not answer in time is killed. */
  async answer(subject, timeoutMs = COMMAND_TIMEOUT_MS) {
    const timer = setTimeout(() => this.#qemu.child.kill('SIGKILL'), timeoutMs);
    const { value, done } = await this.#lines.next().finally(() => clearTimeout(timer));
    if (done) throw new Error(`The guest hung or ended during: ${subject}\n${this.console}`);
    return value;
  }

  /**
   * Runs a script with busybox's `sh -e`, after those given before, and returns `{ code, stdout, stderr }`.
   * What it starts with `&` lives on. Busybox's commands come first: name the host's by their full paths.
   */
  attempt(script, { timeoutMs } = {}) {
    const result = this.#turn.then(async () => {
      this.#qemu.child.stdin.write(`${Buffer.from(script).toString('base64')}\n`);
      const [code, ...texts] = (await this.answer(script, timeoutMs)).split(' ');
      const [stdout, stderr] = texts.map((text) => Buffer.from(text, 'base64').toString());
      return { code: Number(code), stdout, stderr };
    });
    this.#turn = result.catch(() => undefined);
    return result;
  }

  /** Runs a script that must succeed, and returns what it printed. */
  async run(script, options) {
    const { code, stdout, stderr } = await this.attempt(script, options);
    if (code !== 0)
      throw new Error(`In the guest, ${script}\nended with ${code}:\n${stderr}${stdout}${this.console}`);
    return stdout;
  }

  async stop() {
    this.#qemu.child.kill('SIGKILL');
    await this.#qemu.result;
    rmSync(this.folder, { recursive: true, force: true });
  }
}

/**
 * Boots a guest with no network and with memory that vhost-user servers can map. It sees /usr, /etc, Node and
 * the checkout read-only, and `guest.folder` and the folders in `share` writable, all at the host's paths.
 * Call `stop()` in `t.teardown` or `test.after.always`.
 */
export async function bootGuest({ qemuArguments = [], share = [], cpus = 1, memoryMib = 1024 } = {}) {
  const image = await guestImage();
  const folder = mkdtempSync(join(tmpdir(), 'block-engine-guest-'));
  const shares = [
    ...programFolders().map((path) => ({ path, writable: false })),
    ...[folder, ...share].map((path) => ({ path, writable: true })),
  ];
  const machine = machineArguments(image, shares, {
    cpus,
    memoryMib,
    consolePath: join(folder, 'console.log'),
  });
  const guest = new Guest(folder, [...machine, ...qemuArguments]);
  try {
    await guest.answer('its boot');
    await guest.run(shares.map(mountCommand).join('\n'));
    return guest;
  } catch (error) {
    await guest.stop();
    throw error;
  }
}
