// The engine and QSD on tgt, GlusterFS and Ceph. With cache.direct, both wait for the server on every write.
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Suite } from '../model.js';
import { type ClusterServer, startCeph, startGluster, startIscsi } from '../system/cluster-servers.js';
import { type RemoteImage, remoteSuite } from './remote.js';

function dotted(value: unknown, key: string): [string, unknown][] {
  if (typeof value !== 'object') return [[key, value]];
  return Object.entries(value!).flatMap(([name, inner]) =>
    dotted(inner, key === '' ? name : `${key}.${name}`),
  );
}

function clusterSuite(name: string, title: string, start: (folder: string) => Promise<ClusterServer>): Suite {
  return remoteSuite({
    name,
    title,
    writable: true,
    async serve(disk, context) {
      const folder = mkdtempSync(join(context.scratchFolder, `${name}-`));
      let server: ClusterServer | undefined;
      async function stop(): Promise<void> {
        await server?.stop();
        rmSync(folder, { recursive: true, force: true });
      }
      try {
        server = await start(folder);
        const { options } = await server.put('disk', disk.path);
        const blockdev = Object.fromEntries(dotted({ ...options, cache: { direct: true } }, ''));
        return { blockdev: blockdev as RemoteImage['blockdev'], stop };
      } catch (error) {
        await stop();
        throw error;
      }
    },
  });
}

export const clusterSuites = [
  clusterSuite('iscsi', 'iSCSI, from tgt', startIscsi),
  clusterSuite('gluster', 'GlusterFS, with one brick', startGluster),
  clusterSuite('rbd', 'Ceph, with one in-memory OSD', startCeph),
];
