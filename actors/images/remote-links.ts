// The policy for names in an image, where the image or the name is remote.
import { EngineError } from '../../config/errors.js';
import { besideUri, isUri, isWebUri } from '../../config/uri.js';
import type { ImageLink } from '../../engine/block/image-format.js';
import { schemeOf } from './uris.js';

const HOW_TO_ALLOW = 'If you trust the image, give --allow-remote-backing or set allow-remote-backing.';
/** From the root, or from a drive or a share of Windows. */
const ABSOLUTE = /^(?:[/\\]|[a-z]:|file:)/i;

/** Sockets, key files and the switches that turn checks off are all parameters. A web query goes to the server. */
function hasParameters(uri: string): boolean {
  return !isWebUri(uri) && /\?|^[^:]*\+unix:|^rbd:.*:/is.test(uri);
}

/** The URI that a link stands for. `refuse` gets the rest of a sentence about the link. */
export function resolveRemoteLink(
  image: string,
  link: ImageLink,
  allowsRemoteBacking: boolean,
  refuse: (problem: string, advice?: string) => EngineError,
): string {
  const requireLeave = (problem: string): void => {
    if (link.role !== 'backing') throw refuse(problem);
    if (!allowsRemoteBacking) throw refuse(problem, HOW_TO_ALLOW);
  };
  if (isUri(link.name)) {
    if (isUri(image) && (hasParameters(link.name) || /^file:/i.test(link.name)))
      throw refuse('but a remote image may not name local files or say how to connect');
    requireLeave('which is on the network');
    return link.name;
  }
  const names = [link.name, ...(link.otherNames ?? [])];
  const relative = names.find((name) => !ABSOLUTE.test(name));
  if (relative === undefined || link.signature !== undefined)
    throw refuse('but a remote image may not name a local file');
  if (schemeOf(image).hasFolders !== true) throw refuse('but is not in a folder');
  // Some servers, too, take a backslash for a slash.
  if (relative.split(/[/\\]/).includes('..')) requireLeave('which is outside its folder on the server');
  return besideUri(image, link.foreign === true ? relative.replaceAll('\\', '/') : relative);
}
