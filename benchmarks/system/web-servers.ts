// nginx and sshd on loopback, each with a configuration and keys of its own. The tests use them too.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Child, run, startChild } from './child.js';

export const HOST = '127.0.0.1';
const lifetimeMs = 3_600_000;
const readyTimeoutMs = 20_000;
const tool = { timeoutMs: 60_000 };
const isRoot = process.getuid?.() === 0;

async function unusedPort(): Promise<number> {
  const listener = createServer();
  await once(listener.listen(0, HOST), 'listening');
  const address = listener.address() as AddressInfo;
  listener.close();
  return address.port;
}

function parentOf(pid: string): number | undefined {
  try {
    return Number(/^PPid:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]);
  } catch {
    return undefined;
  }
}

/** A server that makes the file `sign` once it listens. */
export class Daemon {
  private child: Child | undefined;
  private ended: Promise<unknown> | undefined;

  constructor(
    private readonly words: string[],
    private readonly sign: string,
  ) {}

  async start(): Promise<this> {
    rmSync(this.sign, { force: true });
    this.child = startChild(this.words[0]!, this.words.slice(1), { timeoutMs: lifetimeMs });
    this.ended = this.child.finished.catch(() => undefined);
    for (const startMs = performance.now(); !existsSync(this.sign);) {
      await Promise.race([this.child.finished, sleep(5)]);
      if (performance.now() - startMs < readyTimeoutMs) continue;
      await this.stop();
      throw new Error(`${this.words[0]!} was not ready within ${readyTimeoutMs / 1000} s`);
    }
    return this;
  }

  /** Reaches its descendants too, which in sshd leave its process group. */
  signal(name: NodeJS.Signals): void {
    if (this.child?.pid === undefined) return;
    const all = readdirSync('/proc').filter((entry) => /^\d+$/.test(entry));
    const parents = all.map((pid) => [Number(pid), parentOf(pid)] as const);
    const family = [this.child.pid];
    for (const member of family)
      family.push(...parents.filter(([, parent]) => parent === member).map(([pid]) => pid));
    for (const pid of family) {
      try {
        process.kill(pid, name);
      } catch {
        // It has ended by itself.
      }
    }
  }

  async stop(): Promise<void> {
    // Stopped first, it can start no child that the second signal would miss.
    this.signal('SIGSTOP');
    this.signal('SIGKILL');
    this.child = undefined;
    await this.ended;
  }
}

export interface Nginx {
  daemon: Daemon;
  origins: { http: string; https: string };
  /** A folder for `tls-creds-x509`. */
  authority: string;
}

/** Serves `root`, over HTTP and HTTPS. `directives` go into its server block. */
export async function startNginx(folder: string, root: string, directives = ''): Promise<Nginx> {
  mkdirSync(folder, { recursive: true });
  const file = (name: string): string => JSON.stringify(join(folder, name));
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=${HOST}`;
  const outputs = `-addext subjectAltName=IP:${HOST} -keyout key.pem -out ca-cert.pem`;
  await run('openssl', `${request} ${outputs}`.split(' '), { ...tool, folder });
  const [plain, secure] = [await unusedPort(), await unusedPort()];
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${file(kind)};`,
  );
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; ${isRoot ? 'user root;' : ''} pid ${file('nginx.pid')}; events {}
    http {
      ${temporary.join(' ')} access_log off; sendfile on; keepalive_requests 1000000;
      server {
        listen ${HOST}:${plain}; listen ${HOST}:${secure} ssl; root ${JSON.stringify(root)};
        ssl_certificate ${file('ca-cert.pem')}; ssl_certificate_key ${file('key.pem')};
        ${directives}
      }
    }`,
  );
  const words = ['/usr/sbin/nginx', '-e', 'stderr', '-p', folder, '-c', join(folder, 'nginx.conf')];
  return {
    daemon: await new Daemon(words, join(folder, 'nginx.pid')).start(),
    origins: { http: `http://${HOST}:${plain}`, https: `https://${HOST}:${secure}` },
    authority: folder,
  };
}

export interface Sshd {
  daemon: Daemon;
  port: number;
  user: string;
  files: { identity: string; knownHosts: string; agent: string; hostKey: string };
  /** The SHA-256 of the host key, in hexadecimal. */
  fingerprint: string;
  stop(): Promise<void>;
}

/** Runs a command that cannot see this machine's ssh files, which QEMU would otherwise read. */
export const WITHOUT_SSH_FILES = [
  ...['unshare', isRoot ? '-m' : '-rm', 'sh', '-c'],
  'for folder in /etc/ssh /root/.ssh "$0"; do [ ! -d "$folder" ] || mount -t tmpfs none "$folder" || exit; done; exec "$@"',
  join(userInfo().homedir, '.ssh'),
];

/** Serves SFTP to one key, which an agent holds too. `sftpFlags` are those of sftp-server. */
export async function startSshd(folder: string, sftpFlags = ''): Promise<Sshd> {
  mkdirSync(folder, { recursive: true });
  // As root, sshd needs this empty folder, which its service would have made.
  if (isRoot) mkdirSync('/run/sshd', { recursive: true, mode: 0o755 });
  const [identity, hostKey, knownHosts, agent, config, pidfile] = [
    'identity',
    'host',
    'known_hosts',
    'agent',
    'config',
    'pid',
  ].map((name) => join(folder, name)) as [string, string, string, string, string, string];
  for (const path of [identity, hostKey])
    await run('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', path], tool);
  const port = await unusedPort();
  const publicKey = readFileSync(`${hostKey}.pub`, 'utf8');
  writeFileSync(knownHosts, `[${HOST}]:${port} ${publicKey}`);
  const settings =
    `ListenAddress ${HOST}:${port}|UsePAM no|UseDNS no|StrictModes no|PermitUserRC no|DisableForwarding yes
    AuthenticationMethods publickey|Subsystem sftp internal-sftp ${sftpFlags}|LogLevel ERROR`.replaceAll(
      '|',
      '\n',
    );
  writeFileSync(
    config,
    `${settings}\nHostKey "${hostKey}"\nPidFile "${pidfile}"\nAuthorizedKeysFile "${identity}.pub"\n`,
  );
  const daemon = new Daemon(['/usr/sbin/sshd', '-D', '-e', '-f', config], pidfile);
  const keyHolder = new Daemon(['ssh-agent', '-D', '-a', agent], agent);
  const stop = (): Promise<void> => daemon.stop().finally(() => keyHolder.stop());
  try {
    await keyHolder.start();
    await daemon.start();
    await run('env', [`SSH_AUTH_SOCK=${agent}`, 'ssh-add', identity], tool);
  } catch (error) {
    await stop();
    throw error;
  }
  const fingerprint = createHash('sha256').update(publicKey.split(' ')[1]!, 'base64').digest('hex');
  return {
    daemon,
    port,
    user: userInfo().username,
    files: { identity, knownHosts, agent, hostKey },
    fingerprint,
    stop,
  };
}
