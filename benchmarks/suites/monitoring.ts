import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { join } from 'node:path';
import { engineProgram } from '../contenders/engine.js';
import { blockdevArguments, serveOverFuse } from '../contenders/fuse-export.js';
import type { Contender, Context, Disk, Endpoint, Suite, Target, Workload } from '../model.js';
import { rawDisk } from '../system/images.js';
import { keyval } from '../system/options.js';
import type { Pattern } from '../workloads/fio.js';
import { throughput } from '../workloads/load.js';

const scrapeIntervalMs = 1000;
/** A bucket starts with 0.1 s of credit, which has to be spent before counting begins. */
const shortestWarmupSeconds = 0.3;
const randomRead: Pattern = { access: 'randread', blockSize: '4k', depth: 16, jobs: 2 };

function serve(flags: string[], disk: Disk, context: Context): Promise<Endpoint> {
  return serveOverFuse(engineProgram(flags, disk, context), {}, context);
}

function engineWith(name: string, flags: (disk: Disk) => string[]): Contender {
  return {
    name,
    variants: () => [{ label: 'engine', start: (disk, context) => serve(flags(disk), disk, context) }],
  };
}

async function scrape(socketPath: string): Promise<void> {
  const [response] = (await once(get({ socketPath, path: '/metrics' }), 'response')) as [IncomingMessage];
  await response.toArray();
  if (response.statusCode !== 200) throw new Error(`the metrics endpoint answered ${response.statusCode!}`);
}

async function serveAndScrape(disk: Disk, context: Context): Promise<Endpoint> {
  const path = join(context.scratchFolder, 'metrics.sock');
  const endpoint = await serve([...blockdevArguments(disk), '--metrics', keyval({ path })], disk, context);
  // The first scrape loads code, which is no part of the steady cost. A failure is reported by `stop`.
  let scraping = scrape(path);
  await Promise.allSettled([scraping]);
  const timer = setInterval(() => {
    scraping = scraping.then(() => scrape(path));
    scraping.catch(() => undefined);
  }, scrapeIntervalMs);
  const stop = (hurry: boolean): Promise<void> => {
    clearInterval(timer);
    return scraping.finally(() => endpoint.stop(hurry));
  };
  return { ...endpoint, stop };
}

function throttled(name: string, limit: string): Contender {
  return engineWith(name, ({ path }) => [
    ...['--object', `throttle-group,id=group,${limit}`],
    ...['--blockdev', keyval({ driver: 'file', 'node-name': 'image', filename: path })],
    ...['--blockdev', 'throttle,node-name=disk,file=image,throttle-group=group'],
  ]);
}

function limited(contender: string, title: string, pattern: Pattern, iops: number): Workload {
  const measure = throughput(pattern);
  return {
    name: `limit-${contender}`,
    title,
    metric: 'iops',
    contenders: [contender],
    targets: [
      { contender, metric: 'iops', relation: '≥', bound: 0.95 * iops },
      { contender, metric: 'iops', relation: '<', bound: 1.05 * iops },
    ],
    prepare: rawDisk,
    measure(endpoint, disk, timing, context) {
      const warmupSeconds = Math.max(timing.warmupSeconds, shortestWarmupSeconds);
      return measure(endpoint, disk, { ...timing, warmupSeconds }, context);
    },
  };
}

function costsLittle(contender: string): Target {
  return { contender, metric: 'iops', baseline: 'uncounted', relation: '≥', bound: 0.97 };
}

export const monitoringSuite: Suite = {
  name: 'monitoring',
  title: 'The cost of statistics, and the accuracy of throttling',
  contenders: [
    engineWith('statistics', (disk) => blockdevArguments(disk)),
    { name: 'metrics', variants: () => [{ label: 'engine, scraped every second', start: serveAndScrape }] },
    engineWith('uncounted', (disk) => [...blockdevArguments(disk), '--statistics', 'off']),
    throttled('iops-1k', 'x-iops-total=1000'),
    throttled('iops-20k', 'x-iops-total=20000'),
    throttled('bps-50m', 'x-bps-read=50M'),
  ],
  peers: ['uncounted'],
  workloads: [
    {
      name: 'overhead',
      title: '4k random read, 2 jobs × 16',
      metric: 'iops',
      contenders: ['statistics', 'metrics', 'uncounted'],
      targets: [costsLittle('statistics'), costsLittle('metrics')],
      prepare: rawDisk,
      measure: throughput(randomRead),
    },
    limited(
      'iops-1k',
      '4k random read, depth 1, limited to 1,000 IOPS',
      { ...randomRead, depth: 1, jobs: 1 },
      1000,
    ),
    limited('iops-20k', '4k random read, 2 jobs × 16, limited to 20,000 IOPS', randomRead, 20_000),
    limited(
      'bps-50m',
      '64k read, depth 4, limited to 50 MiB/s',
      { access: 'read', blockSize: '64k', depth: 4 },
      800,
    ),
  ],
};
