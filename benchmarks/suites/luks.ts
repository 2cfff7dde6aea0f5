import { existsSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { engineOverUring } from '../contenders/engine.js';
import { qsdOverFuse } from '../contenders/qsd.js';
import type { Context, Disk, Suite, Workload } from '../model.js';
import { run } from '../system/child.js';
import { adopt, rawDisk, warmCache, writeBack } from '../system/images.js';
import { keyval } from '../system/options.js';
import type { Pattern } from '../workloads/fio.js';
import { throughput } from '../workloads/load.js';

const timeoutMs = 1_800_000;
const creationAttempts = 20;

/** The shared raw image with QEMU's default cipher, AES-256 in XTS: clean and cached. */
async function luksDisk(context: Context): Promise<Disk> {
  const { scratchFolder, signal, settings } = context;
  const [path, keyFile] = [join(scratchFolder, 'image.luks'), join(scratchFolder, 'passphrase')];
  if (!existsSync(path)) {
    await writeFile(keyFile, 'benchmark');
    const secret = keyval({ 'qom-type': 'secret', id: 'key', file: keyFile });
    const flags = ['--object', secret, '-f', 'raw', '-O', 'luks', '-o', 'key-secret=key,iter-time=10'];
    await convert([...flags, (await rawDisk(context)).path, `${path}.partial`], signal);
    await adopt(`${path}.partial`, path, signal);
  }
  await writeBack(path);
  await warmCache(path, signal);
  return { path, format: 'luks', sizeBytes: settings.imageSizeBytes, direct: false, keyFile };
}

/** qemu-img gives up when its timing of PBKDF2 sees no clock tick, which is a matter of chance. */
async function convert(flags: string[], signal: AbortSignal, attempt = 1): Promise<void> {
  await run('qemu-img', ['convert', ...flags], { timeoutMs, signal }).catch((error: unknown) => {
    if (attempt === creationAttempts || !String(error).includes('accurate CPU usage')) throw error;
    return convert(flags, signal, attempt + 1);
  });
}

function workload(name: string, title: string, pattern: Pattern): Workload {
  return {
    name,
    title,
    metric: 'iops',
    targets: [
      {
        contender: engineOverUring.name,
        metric: 'iops',
        baseline: qsdOverFuse.name,
        relation: '≥',
        bound: 1.5,
      },
    ],
    prepare: luksDisk,
    measure: throughput(pattern),
  };
}

const sequential = { blockSize: '1M', depth: 4 };
const random = { blockSize: '4k', depth: 32 };

export const luksSuite: Suite = {
  name: 'luks',
  title: 'A LUKS image over FUSE',
  contenders: [engineOverUring, qsdOverFuse],
  peers: [qsdOverFuse.name],
  workloads: [
    workload('seqread', '1M sequential read, depth 4', { ...sequential, access: 'read' }),
    workload('seqwrite', '1M sequential write, depth 4', { ...sequential, access: 'write' }),
    workload('randread', '4k random read, depth 32', { ...random, access: 'randread' }),
    workload('randwrite', '4k random write, depth 32', { ...random, access: 'randwrite' }),
  ],
};
