// Gathers, once, all that connecting needs, so that connecting again reads no file.
import { readFile, stat } from 'node:fs/promises';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import ssh2, { type AnyAuthMethod } from 'ssh2';
import { EngineError, hasCode } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import { byFingerprint, byKnownHosts, type HostKeyPolicy } from './host-keys.js';

const DEFAULT_KEYS = ['id_ed25519', 'id_ecdsa', 'id_rsa'];
const SYSTEM_KNOWN_HOSTS = '/etc/ssh/ssh_known_hosts';
const MAX_FILE_BYTES = 64 * 1024 * 1024;

type Options = OptionsOf<'ssh'>;

export interface Login {
  username: string;
  methods: AnyAuthMethod[];
  hostKeys: HostKeyPolicy;
}

function userFile(name: string): string {
  return join(process.env.HOME ?? userInfo().homedir, '.ssh', name);
}

async function read(path: string, isRequired: boolean): Promise<Buffer> {
  try {
    const status = await stat(path);
    if (status.isFile() && status.size <= MAX_FILE_BYTES) return await readFile(path);
    throw new EngineError('EINVAL', 'it is not a regular file of at most 64 MiB');
  } catch (error) {
    if (!isRequired && hasCode(error, 'ENOENT', 'EACCES')) return Buffer.alloc(0);
    throw EngineError.from(error, `cannot read ${path}`);
  }
}

async function hostKeysFor(options: Options): Promise<HostKeyPolicy> {
  const { server, 'host-key-check': check, 'known-hosts': path } = options;
  if (check?.mode === 'none') return { types: [], objectionTo: () => undefined };
  if (check?.mode === 'hash') return byFingerprint(check);
  const paths = path === undefined ? [userFile('known_hosts'), SYSTEM_KNOWN_HOSTS] : [path];
  const texts = await Promise.all(paths.map((each) => read(each, path !== undefined)));
  return byKnownHosts(texts.join('\n'), server.host, Number(server.port));
}

async function methodsFor(username: string, path?: string, passphrase?: Buffer): Promise<AnyAuthMethod[]> {
  const agent = path === undefined ? process.env.SSH_AUTH_SOCK : undefined;
  const methods: AnyAuthMethod[] = agent ? [{ type: 'agent', username, agent }] : [];
  for (const each of path === undefined ? DEFAULT_KEYS.map(userFile) : [path]) {
    const key = ssh2.utils.parseKey(await read(each, path !== undefined), passphrase);
    // A file without keys parses to nothing.
    if (!(key instanceof Error) && (key as typeof key | undefined)?.isPrivateKey() === true)
      methods.push({ type: 'publickey', username, key });
  }
  if (methods.length > 0) return methods;
  throw new EngineError(
    'EACCES',
    path === undefined
      ? 'there is no agent and no usable key. Set SSH_AUTH_SOCK, or give identity-file'
      : `${path} is not a private key, or needs another passphrase in passphrase-secret`,
  );
}

export async function prepareLogin(options: Options, passphrase: Uint8Array | undefined): Promise<Login> {
  const username = options.user ?? userInfo().username;
  return {
    username,
    hostKeys: await hostKeysFor(options),
    methods: await methodsFor(username, options['identity-file'], passphrase && Buffer.from(passphrase)),
  };
}
