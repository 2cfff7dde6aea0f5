// The registry of URI schemes. A driver that is listed here works wherever an image is named.
import { glusterScheme, iscsiScheme, rbdScheme } from '../../config/cluster-uri.js';
import { EngineError } from '../../config/errors.js';
import { httpScheme, httpsScheme } from '../../config/http-uri.js';
import type { BlockdevOptions, DriverName, OptionsOf } from '../../config/schemas/blockdev.js';
import { sshScheme } from '../../config/ssh-uri.js';
import type { UriScheme } from '../../config/uri.js';
import type { Node } from '../node.js';
import type { Nodes, Placement } from '../nodes.js';
import { nbdScheme } from './nbd-uri.js';

const SCHEMES: { [Name in DriverName]?: UriScheme<OptionsOf<Name>> } = {
  gluster: glusterScheme,
  http: httpScheme,
  https: httpsScheme,
  iscsi: iscsiScheme,
  nbd: nbdScheme,
  rbd: rbdScheme,
  ssh: sshScheme,
};

/** What a node does not pass on to a file beside its own. */
const OWN_OPTIONS = 'node-name read-only auto-read-only force-share active cache discard detect-zeroes';

export function schemeOf(uri: string): UriScheme {
  const name = uri.slice(0, uri.indexOf(':')).toLowerCase();
  const schemes: UriScheme[] = Object.values(SCHEMES);
  const scheme = schemes.find(({ names }) => names.includes(name));
  if (scheme !== undefined) return scheme;
  const known = schemes.flatMap(({ names }) => names).join(', ');
  throw new EngineError('ENOTSUP', `The URI scheme "${name}" is not supported. The schemes are ${known}.`);
}

/** It may hold credentials. Undefined for a driver that is not remote. */
export function uriFor(options: BlockdevOptions): string | undefined {
  return SCHEMES[options.driver]?.format(options as never);
}

/** `beside` is a node on the same server, whose way of connecting and logging in applies. */
export async function openUri(
  nodes: Nodes,
  uri: string,
  common: object,
  placement: Placement,
  beside?: Node,
): Promise<Node> {
  const { options, loadObjects } = schemeOf(uri).parse(uri);
  const inherited = Object.entries(beside?.config.options ?? {}).filter(
    ([key]) => !OWN_OPTIONS.split(' ').includes(key),
  );
  const own = Object.entries(options).filter(([, value]) => value !== undefined);
  const objects = { ...beside?.config.objects, ...placement.objects, ...(await loadObjects?.()) };
  const blockdev = { ...common, ...Object.fromEntries([...inherited, ...own]) } as BlockdevOptions;
  return nodes.add(blockdev, { ...placement, objects });
}

/** Makes sure that a remote image exists, where its driver can create one, without touching what it holds. */
export async function provideUri(nodes: Nodes, uri: string): Promise<void> {
  if (schemeOf(uri).canCreate !== true) return;
  await nodes.collect(await openUri(nodes, uri, {}, { standalone: false, objects: { create: true } }));
}

/** For the driver `file` with a URI as its `filename`. */
export function openFileAsUri(nodes: Nodes, options: OptionsOf<'file'>, placement: Placement): Promise<Node> {
  const { filename, aio, locking, ...common } = options;
  if (aio !== undefined || locking !== undefined)
    throw new EngineError('EINVAL', `"aio" and "locking" are for local files, and ${filename} is not one.`);
  return openUri(nodes, filename, common, placement);
}
