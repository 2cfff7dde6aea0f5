import { mkdtempSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { Suite } from '../model.js';
import { HOST, startNginx, startSshd, WITHOUT_SSH_FILES } from '../system/web-servers.js';
import { remoteSuite } from './remote.js';

function overNginx(driver: 'http' | 'https'): Suite {
  return remoteSuite({
    name: driver,
    title: `A raw image on nginx, over ${driver.toUpperCase()}`,
    writable: false,
    async serve({ path }, { scratchFolder }) {
      const { daemon, origins } = await startNginx(mkdtempSync(join(scratchFolder, 'nginx-')), dirname(path));
      const url = `${origins[driver]}/${basename(path)}`;
      return {
        blockdev: { driver, url, ...(driver === 'https' && { sslverify: false }) },
        environment: ['no_proxy=*'],
        stop: () => daemon.stop(),
      };
    },
  });
}

const overSshd = remoteSuite({
  name: 'ssh',
  title: "A raw image on OpenSSH's server",
  writable: true,
  async serve({ path }, { scratchFolder }) {
    const sshd = await startSshd(mkdtempSync(join(scratchFolder, 'sshd-')));
    return {
      blockdev: {
        driver: 'ssh',
        path,
        user: sshd.user,
        'server.host': HOST,
        'server.port': sshd.port,
        'host-key-check.mode': 'hash',
        'host-key-check.type': 'sha256',
        'host-key-check.hash': sshd.fingerprint,
      },
      environment: [`SSH_AUTH_SOCK=${sshd.files.agent}`, `HOME=${scratchFolder}`, ...WITHOUT_SSH_FILES],
      stop: () => sshd.stop(),
    };
  },
});

export const webSuites = [overNginx('http'), overNginx('https'), overSshd];
