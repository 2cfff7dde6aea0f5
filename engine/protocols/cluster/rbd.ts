import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import { DEFAULT_TIMEOUT_SECONDS, defineStorage } from './definition.js';
import type { LinkSettings } from './link.js';

type Options = OptionsOf<'rbd'>;

/** Whatever the configuration file says. The caches would acknowledge writes early, and the log can quote a key. */
const FIXED_SETTINGS: LinkSettings = [
  ['ceph.rbd_cache', 'false'],
  ['ceph.rbd_plugins', ''],
  ['ceph.log_file', ''],
  ...['log_to_file', 'log_to_stderr', 'err_to_stderr', 'log_to_syslog', 'err_to_syslog'].map(
    (name): [string, string] => [`ceph.${name}`, 'false'],
  ),
];

function monitorsOf({ server }: Options): string | undefined {
  const places = server?.map(
    ({ host, port }) => (host.includes(':') ? `[${host}]` : host) + (port && `:${port}`),
  );
  return places?.join(',') || undefined;
}

export const rbd = defineStorage<Options>({
  library: 'rbd',
  traits: { isResizable: true, writesAreDurable: true, zeroingUnmaps: true },
  objectRoles: { 'key-secret': ['secret'] },
  defaultDelaySeconds: 30,
  whyReadOnly: ({ snapshot }) => (snapshot === undefined ? undefined : 'it is a snapshot'),
  label(options) {
    const { pool, namespace, image, snapshot, conf } = options;
    const name =
      [pool, namespace, image].filter(Boolean).join('/') + (snapshot === undefined ? '' : `@${snapshot}`);
    const cluster = monitorsOf(options) ?? conf;
    return `the Ceph image ${name}${cluster === undefined ? '' : ` (${cluster})`}`;
  },
  settings({ options, objects }) {
    const key = objects?.['key-secret'] as Uint8Array | undefined;
    const objectBytes = objects?.objectBytes as number | undefined;
    return [
      ...(['pool', 'namespace', 'image', 'snapshot', 'user', 'conf'] as const).map(
        (name): LinkSettings[number] => [name, options[name]],
      ),
      ['order', objectBytes && Math.log2(objectBytes)],
      ['exclusive', Number(objects?.mustBeNew === true)],
      ['ceph.mon_host', monitorsOf(options)],
      ['ceph.key', key && Buffer.from(key).toString('base64')],
      ['ceph.auth_client_required', options['auth-client-required']?.join(';')],
      ['ceph.client_mount_timeout', options.timeout ?? DEFAULT_TIMEOUT_SECONDS],
      ...FIXED_SETTINGS,
    ];
  },
});
