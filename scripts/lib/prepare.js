import { existsSync, mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { BUILD_PACKAGES } from './peers.js';
import { root, run, runOrFail, ScriptError, TO_STDERR, together } from './run.js';

const SERVICE_HELPERS = ['deb-systemd-helper', 'deb-systemd-invoke', 'invoke-rc.d', 'update-rc.d'];

export const isRoot = process.geteuid() === 0;

/** Takes a fresh clone to a built one, with the given Debian packages installed. */
export async function prepare(packages = {}) {
  await together(...(await startPreparing(packages)));
}

/** Returns two promises, for the build and for the packages, which proceed side by side. */
export async function startPreparing(packages) {
  await installDebianPackages(BUILD_PACKAGES);
  return [build(), installDebianPackages(packages)];
}

async function build() {
  await installNodeModules();
  console.error('Building.');
  await runOrFail('npm', ['run', '--silent', 'build'], TO_STDERR);
}

export async function installNodeModules() {
  const readJson = (path) => (existsSync(join(root, path)) ? JSON.parse(readFileSync(join(root, path))) : {});
  const { dependencies, devDependencies } = readJson('package.json');
  const { packages } = readJson('package-lock.json');
  const current = Object.keys({ ...dependencies, ...devDependencies })
    .map((name) => `node_modules/${name}`)
    .every((folder) => readJson(`${folder}/package.json`).version === packages[folder]?.version);
  if (current) return;
  // `npm ci` starts by emptying node_modules, which is too much for one that is only behind.
  const command = existsSync(join(root, 'node_modules')) ? 'install' : 'ci';
  // `npm pack --dry-run` hands its setting down.
  const options = ['--include=dev', '--no-audit', '--no-fund', '--no-dry-run'];
  await runOrFail('npm', [command, ...options], TO_STDERR);
}

function isInstalled(program) {
  return process.env.PATH.split(':').some((folder) => existsSync(resolve(folder, program)));
}

export async function installDebianPackages(packages) {
  const missing = Object.keys(packages).filter((name) => !isInstalled(packages[name]));
  if (missing.length === 0) return;
  if (!isInstalled('apt-get') || !(isRoot || isInstalled('sudo'))) {
    throw new ScriptError(
      `Install these Debian packages, or your system's equivalents: ${missing.join(' ')}`,
    );
  }
  console.error(`Installing ${missing.join(', ')} with apt-get.`);
  const [command, ...aptGet] = [
    ...(isRoot ? [] : ['sudo']),
    ...['env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '-q', '-o', 'DPkg::Lock::Timeout=300'],
  ];
  // One unreachable source fails the update, yet the install may still work.
  await run(command, [...aptGet, 'update'], TO_STDERR);
  await withoutServices((path) => {
    const options = ['-o', `DPkg::Path=${path}`, '-y', '--no-install-recommends'];
    return runOrFail(command, [...aptGet, 'install', ...options, ...missing], TO_STDERR);
  });
}

/** Calls `install` with a PATH under which Debian's packages neither start nor enable their services. */
export async function withoutServices(install) {
  const folder = mkdtempSync(join(tmpdir(), 'block-engine-apt-'));
  try {
    for (const helper of SERVICE_HELPERS)
      symlinkSync(join(root, 'scripts/lib/no-services.sh'), join(folder, helper));
    return await install(`${folder}:/usr/sbin:/usr/bin:/sbin:/bin`);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
