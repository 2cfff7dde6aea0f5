// The kernel and initramfs of the test guest. They are made once, and cached outside the checkout.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { homedir } from 'node:os';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';

const KERNEL_PACKAGE = 'linux-image-6.12-amd64';
const MODULES = '9pnet_virtio 9p virtio_blk crc32c_generic ext4 vduse virtio_vdpa vhost_vdpa ublk_drv nbd';

// Each line from the host is a command, and each answer is its status, output and errors. Texts are in base64.
const INIT = `#!/busybox/busybox sh
/busybox/busybox --install -s /busybox
export PATH=/busybox:/usr/local/bin:/usr/bin:/usr/sbin HOME=/tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
ln -s /proc/self/fd /dev/fd
ip link set lo up
for module in $(cat /modules/order); do insmod /modules/$module.ko; done
until [ -e /dev/vport*p1 ]; do sleep 0.05; done
exec 3<>$(echo /dev/vport*p1)
echo ready >&3
while read -r command <&3; do
  echo "$command" | base64 -d >/run/command
  rm -f /run/out /run/err
  sh -e /run/command </dev/null >/run/out 2>/run/err 3>&-
  echo "$? $(base64 -w0 /run/out) $(base64 -w0 /run/err)" >&3
done
poweroff -f
`;

async function output(command, args, cwd) {
  return (await promisify(execFile)(command, args, { cwd, env: { ...process.env, LC_ALL: 'C' } })).stdout;
}

async function downloadKernel(folder, aptOptions) {
  const dependencies = await output('apt-cache', [...aptOptions, 'depends', KERNEL_PACKAGE]);
  const name = /Depends: (linux-image-\S+)/.exec(dependencies)?.[1];
  if (!name)
    throw new Error(`apt has no ${KERNEL_PACKAGE}. The test guest needs Debian 12's security suite.`);
  await output('apt-get', [...aptOptions, 'download', name], folder);
}

/** Returns the folder that holds the package's files. Nothing is installed. */
async function unpackKernel(folder) {
  try {
    await downloadKernel(folder, []);
  } catch {
    // The system's lists are missing or stale. Lists of our own need neither root nor apt's lock.
    fs.mkdirSync(join(folder, 'lists/partial'), { recursive: true });
    const aptOptions = ['-o', `Dir::State::Lists=${folder}/lists`, '-o', `Dir::Cache=${folder}`];
    // One unreachable source fails the update, yet the download may still work.
    await output('apt-get', [...aptOptions, 'update']).catch(() => undefined);
    await downloadKernel(folder, aptOptions);
  }
  const archive = fs.readdirSync(folder).find((name) => name.endsWith('.deb'));
  await output('dpkg-deb', ['--extract', archive, 'package'], folder);
  return join(folder, 'package');
}

/** Copies the modules and those they depend on, and lists them in the order in which they load. */
async function copyModules(files, target) {
  const order = new Set();
  const add = async (name) => {
    const source = files.find((path) => basename(path).replaceAll('-', '_') === `${name}.ko.xz`);
    // A module with no file is built in.
    if (!source || order.has(name)) return;
    const path = join(target, `${name}.ko`);
    fs.copyFileSync(source, `${path}.xz`);
    await output('busybox', ['unxz', `${path}.xz`]);
    const dependencies = /\0depends=([^\0]*)/.exec(fs.readFileSync(path, 'latin1'))[1];
    for (const dependency of dependencies.split(',')) await add(dependency.replaceAll('-', '_'));
    order.add(name);
  };
  for (const name of MODULES.split(' ')) await add(name);
  fs.writeFileSync(join(target, 'order'), [...order].join('\n'));
}

async function build(folder) {
  const unpacked = await unpackKernel(folder);
  const files = fs.readdirSync(unpacked, { recursive: true }).map((path) => join(unpacked, path));
  const [root, image] = [join(folder, 'root'), join(folder, 'image')];
  for (const name of ['busybox', 'dev', 'mnt', 'modules', 'proc', 'run', 'sys', 'tmp'])
    fs.mkdirSync(join(root, name), { recursive: true });
  for (const name of ['bin', 'lib', 'lib64', 'sbin']) fs.symlinkSync(`usr/${name}`, join(root, name));
  fs.copyFileSync('/bin/busybox', join(root, 'busybox/busybox'));
  fs.writeFileSync(join(root, 'init'), INIT, { mode: 0o755 });
  await copyModules(files, join(root, 'modules'));
  fs.mkdirSync(image);
  await output('sh', ['-c', 'find . | busybox cpio -o -H newc -R 0:0 >../image/initramfs'], root);
  const kernel = files.find((path) => basename(path).startsWith('vmlinuz-'));
  fs.copyFileSync(kernel, join(image, 'kernel'));
  return image;
}

/** Returns the paths of the kernel and the initramfs. Any number of processes may call this at once. */
export async function guestImage() {
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'block-engine');
  const recipe = createHash('sha256').update([KERNEL_PACKAGE, MODULES, INIT].join()).digest('hex');
  const image = join(cache, `guest-${recipe.slice(0, 12)}`);
  if (!fs.existsSync(image)) {
    fs.mkdirSync(cache, { recursive: true });
    const folder = fs.mkdtempSync(join(cache, 'building-'));
    try {
      // The rename publishes a whole image or nothing. It fails if another process was first.
      fs.renameSync(await build(folder), image);
    } catch (error) {
      if (!fs.existsSync(image)) throw error;
    } finally {
      fs.rmSync(folder, { recursive: true, force: true });
    }
  }
  return { kernel: join(image, 'kernel'), initramfs: join(image, 'initramfs') };
}
