import { spawnSync } from 'node:child_process';
import { accessSync, closeSync, constants, openSync, readFileSync, statSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { EngineError, hasCode } from '../config/errors.js';
import { type ControlDevice, UBLK_CONTROL, VDUSE_CONTROL } from '../engine/exports/control-device.js';

interface Finding {
  ok: boolean;
  detail: string;
  /** How to enable what is missing. */
  fix?: string;
}

export interface HostCheck extends Finding {
  name: string;
  /** Whether a FUSE export cannot work without it. */
  required: boolean;
}

const CAP_SYS_ADMIN = 1n << 21n;
const UNUSED = 'not used by this version';
const LIBRARIES = [
  { name: 'libzstd', file: 'libzstd.so.1', debianPackage: 'libzstd1' },
  { name: 'libdeflate', file: 'libdeflate.so.0', debianPackage: 'libdeflate0' },
  { name: 'libbz2', file: 'libbz2.so.1', debianPackage: 'libbz2-1.0' },
];

const found = (detail: string): Finding => ({ ok: true, detail });
const missing = (detail: string, fix: string): Finding => ({ ok: false, detail, fix });

export async function checkHost(): Promise<HostCheck[]> {
  const check = (name: string, required: boolean, finding: Finding): HostCheck => ({
    name,
    required,
    ...finding,
  });
  const libraryCache = readLibraryCache();
  return [
    check('native-addon', true, await withAddon(checkAddon)),
    check('fuse-device', true, checkFuseDevice()),
    check('mount', true, checkMountRight()),
    check('fusermount3', !isRoot(), checkFusermount()),
    check('user_allow_other', false, checkAllowOther()),
    check('io_uring', false, await withAddon(checkIoUring)),
    check('fuse-over-io_uring', false, await withAddon(checkFuseUring)),
    check('vduse', false, checkControlDevice(VDUSE_CONTROL)),
    check('ublk', false, checkControlDevice(UBLK_CONTROL)),
    ...LIBRARIES.map(({ name, file, debianPackage }) =>
      check(
        name,
        false,
        libraryCache.includes(file)
          ? found(`${file} is installed (${UNUSED})`)
          : missing(`${file} was not found (${UNUSED})`, `sudo apt-get install ${debianPackage}`),
      ),
    ),
  ];
}

/** The doctor has to work on a host where the addon does not load. */
async function withAddon(probe: () => Promise<Finding>): Promise<Finding> {
  try {
    return await probe();
  } catch (error) {
    return missing(
      EngineError.from(error).message.split('\n', 1)[0]!,
      'install a C compiler, then: npm run build',
    );
  }
}

async function checkAddon(): Promise<Finding> {
  await import('../native/index.js');
  return found(`loads in Node ${process.version}`);
}

function checkFuseDevice(): Finding {
  try {
    closeSync(openSync('/dev/fuse', 'r+'));
    return found('/dev/fuse opens');
  } catch (error) {
    const fix = hasCode(error, 'EACCES')
      ? 'sudo chmod 666 /dev/fuse'
      : 'sudo modprobe fuse, or start the container with --device /dev/fuse';
    return missing(EngineError.from(error, 'Cannot open /dev/fuse').message, fix);
  }
}

function isRoot(): boolean {
  return process.geteuid?.() === 0;
}

function checkMountRight(): Finding {
  // A set-user-id helper gains at most the bounding set.
  const set = isRoot() ? 'CapEff' : 'CapBnd';
  const bits = new RegExp(`^${set}:\\s*([0-9a-f]+)$`, 'm').exec(readText('/proc/self/status'))?.[1] ?? '0';
  if ((BigInt(`0x${bits}`) & CAP_SYS_ADMIN) === 0n) {
    return missing('CAP_SYS_ADMIN is out of reach', 'start the container with --cap-add SYS_ADMIN');
  }
  return found(isRoot() ? 'root mounts directly' : 'this user mounts through fusermount3');
}

function checkFusermount(): Finding {
  const path = (process.env.PATH ?? '')
    .split(delimiter)
    .map((folder) => join(folder, 'fusermount3'))
    .find(isExecutable);
  if (path === undefined)
    return missing('not in PATH; users other than root need it', 'sudo apt-get install fuse3');
  const { uid, mode } = statSync(path);
  if (uid === 0 && (mode & 0o4000) !== 0) return found(path);
  return missing(`${path} is not set-user-id root`, 'sudo apt-get install --reinstall fuse3');
}

function checkAllowOther(): Finding {
  if (/^\s*user_allow_other\s*$/m.test(readText('/etc/fuse.conf')))
    return found('any user may set allow-other=on');
  return missing('only root may set allow-other=on', 'echo user_allow_other | sudo tee -a /etc/fuse.conf');
}

async function checkIoUring(): Promise<Finding> {
  const problem = (await import('../engine/aio/ring.js')).probeIoUring();
  if (problem === undefined) return found('works');
  const disabled = Number(readText('/proc/sys/kernel/io_uring_disabled')) > 0;
  return missing(
    `${problem}; I/O falls back to threads`,
    disabled
      ? 'sudo sysctl kernel.io_uring_disabled=0'
      : "allow the io_uring system calls in the container's seccomp profile, and raise ulimit -l",
  );
}

async function checkFuseUring(): Promise<Finding> {
  const { fuseUringSupport, ENABLE_URING_COMMAND } = await import('../engine/exports/fuse/host.js');
  const fallback = 'exports fall back to /dev/fuse';
  switch (fuseUringSupport()) {
    case 'missing':
      return missing(`not in this kernel; ${fallback}`, 'boot Linux 6.14 or newer with CONFIG_FUSE_IO_URING');
    case 'disabled':
      return missing(`switched off; ${fallback}`, ENABLE_URING_COMMAND);
    case 'enabled':
      if ((await checkIoUring()).ok) return found('the kernel offers it');
      return missing(`offered, but io_uring is unusable; ${fallback}`, 'see io_uring above');
  }
}

function checkControlDevice({ path, module }: ControlDevice): Finding {
  try {
    closeSync(openSync(path, 'r+'));
    return found(`${path} opens`);
  } catch (error) {
    const fix = hasCode(error, 'EACCES', 'EPERM') ? 'run the engine as root' : `sudo modprobe ${module}`;
    return missing(EngineError.from(error, `Cannot open ${path}`).message, fix);
  }
}

function readLibraryCache(): string {
  const { error, stdout } = spawnSync('/sbin/ldconfig', ['-p'], { encoding: 'utf8' });
  return error ? '' : stdout;
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

function readText(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
