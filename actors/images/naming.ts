// Which file a name inside an image stands for, and whether it may be opened.
import { realpath, stat } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';
import { EngineError, withoutCredentials } from '../../config/errors.js';
import { besideUri, isUri, publicName } from '../../config/uri.js';
import type { ImageLink } from '../../engine/block/image-format.js';
import { resolveRemoteLink } from './remote-links.js';
import { schemeOf, uriFor } from './uris.js';

export const MAX_CHAIN_LENGTH = 256;

/** How an image was reached. */
export interface Lineage {
  /** The identities of the images above it. */
  ancestors: readonly string[];
  /** The first image on the way whose format was only detected. Nobody has vouched for the names from there on. */
  unvouched?: { filename: string; format: string; isTop: boolean } | undefined;
}

export const TOP: Lineage = { ancestors: [] };

export function withDetected(lineage: Lineage, filename: string, format: string): Lineage {
  const isTop = lineage.ancestors.length === 0;
  return { ...lineage, unvouched: lineage.unvouched ?? { filename, format, isTop } };
}

/** The same for all names of one file or device. Undefined if there is no such file. */
export async function identityOf(path: string): Promise<string | undefined> {
  // Two names of one server cannot be told from two servers.
  if (isUri(path))
    return withoutCredentials(uriFor(schemeOf(path).parse(path).options) ?? path).replace(/\/\/[^/]*@/, '//');
  const status = await stat(path, { bigint: true }).catch(() => undefined);
  return status && (status.isBlockDevice() ? `device ${status.rdev}` : `${status.dev} ${status.ino}`);
}

/** As in QEMU, a colon before the first slash marks a protocol: `nbd:`, `https:`, `json:`. */
function hasProtocol(name: string): boolean {
  return /^[^/]*:/.test(name);
}

/** A name as seen from the image that holds it. It is not normalised, since ".." may follow a symbolic link. */
export function besideImage(imagePath: string, name: string): string {
  if (isAbsolute(name) || hasProtocol(name)) return name;
  if (isUri(imagePath)) return besideUri(imagePath, name);
  return imagePath.slice(0, imagePath.lastIndexOf('/') + 1) + name;
}

function isSought({ foreign, signature }: ImageLink): boolean {
  return foreign === true || signature !== undefined;
}

/** Undefined if the file had to be sought and was not found. A find within `preferredFolder` wins. */
export async function locateLink(
  imagePath: string,
  link: ImageLink,
  preferredFolder?: string,
): Promise<string | undefined> {
  if (!isSought(link) || isUri(imagePath)) return besideImage(imagePath, link.name);
  const { candidatesFor } = await import('./foreign-names.js');
  const own = await identityOf(imagePath);
  let first: string | undefined;
  for await (const path of candidatesFor(imagePath, link)) {
    // A parent in another folder often has the same name as its child.
    if ((await identityOf(path)) === own) continue;
    if (preferredFolder === undefined || (await liesIn(path, preferredFolder))) return path;
    first ??= path;
  }
  return first;
}

/** `imagePath` is a file name or a URI, or undefined for an image that has neither. Returns the link's lineage too. */
export async function followLink(
  imagePath: string | undefined,
  link: ImageLink,
  { ancestors, unvouched }: Lineage,
  { allowsRemoteBacking }: { allowsRemoteBacking: boolean },
): Promise<{ path: string; lineage: Lineage }> {
  const { role, name } = link;
  const subject = `${imagePath ?? 'The image'} names ${JSON.stringify(name)} as its ${describeRole(role)}`;
  const byHand =
    describeRole(role) === 'extent'
      ? 'Put that file beside the descriptor.'
      : `Give that file with the option "${role}" of a blockdev.`;
  if (!isSought(link) && hasProtocol(name) && !isUri(name))
    throw new EngineError('ENOTSUP', `${subject}, which is not a file name. ${byHand}`);
  if (imagePath === undefined) {
    throw new EngineError('ENOTSUP', `${subject}, but is not itself a local file. ${byHand}`);
  }
  const refuse = (problem: string, advice = byHand): EngineError =>
    new EngineError('EPERM', `${subject}, ${problem}. ${advice}`);
  const path =
    isUri(imagePath) || isUri(name)
      ? resolveRemoteLink(imagePath, link, allowsRemoteBacking, refuse)
      : await resolveLocalLink(imagePath, link, unvouched, { subject, byHand });
  const chain = [...ancestors, (await identityOf(imagePath)) ?? imagePath];
  if (chain.includes((await identityOf(path)) ?? path)) {
    throw new EngineError('ELOOP', `${subject}, which makes a loop.`);
  }
  if (role === 'backing' && chain.length >= MAX_CHAIN_LENGTH) {
    throw new EngineError(
      'ELOOP',
      `${subject}, which makes the chain longer than ${MAX_CHAIN_LENGTH} images.`,
    );
  }
  return { path, lineage: { ancestors: chain, unvouched } };
}

async function resolveLocalLink(
  imagePath: string,
  link: ImageLink,
  unvouched: Lineage['unvouched'],
  { subject, byHand }: { subject: string; byHand: string },
): Promise<string> {
  const path = await locateLink(imagePath, link, unvouched && dirname(unvouched.filename));
  if (path === undefined) {
    const places = link.signature
      ? `no ${link.signature.suffix} file in its folder or the one above has that identity`
      : 'there is no such file, there or beside the image';
    throw new EngineError('ENOENT', `${subject}, but ${places}. ${byHand}`);
  }
  if (unvouched !== undefined && !(await liesIn(path, dirname(unvouched.filename)))) {
    const { filename, format, isTop } = unvouched;
    throw new EngineError(
      'EPERM',
      `${subject}, which is not a regular file within the folder of ${filename}, whose format was only detected. ` +
        (isTop
          ? `If you trust the image, name its format: format=${format}, --format ${format} or -f ${format}.`
          : 'If you trust it, record that format in the image above it, or give it with the option "backing".'),
    );
  }
  // A file that was found must not pass for a URI.
  return isUri(path) ? `./${path}` : path;
}

export function describeRole(role: string): string {
  if (role.startsWith('extents.')) return 'extent';
  return role.endsWith('-file') ? role.replace('-', ' ') : `${role} file`;
}

/** A missing file in the folder passes, so that opening it says that it is missing. */
async function liesIn(path: string, folder: string): Promise<boolean> {
  const resolve = (name: string): Promise<string | undefined> => realpath(name).catch(() => undefined);
  const [root, real] = [await resolve(folder), await resolve(path)];
  const parent = real === undefined ? await resolve(dirname(path)) : dirname(real);
  if (root === undefined || parent === undefined || !join(parent, '/').startsWith(join(root, '/')))
    return false;
  return real === undefined || (await stat(real)).isFile();
}

/** The options of a new image, with its names as they may be written into its header. */
export function recordable<Options extends object>(options: Options): Options {
  const names = Object.entries(options)
    .filter(([key, name]) => ['backingName', 'dataFileName'].includes(key) && typeof name === 'string')
    .map(([key, name]) => [key, publicName(name as string)] as const);
  return { ...options, ...Object.fromEntries(names) };
}
