// What all URIs of remote images have in common.
import { EngineError, withoutCredentials } from './errors.js';
import type { BlockdevOptions } from './schemas/blockdev.js';

export interface ParsedUri {
  options: BlockdevOptions;
  /** Values for the driver's `objectRoles`, such as a password that was in the URI. */
  loadObjects?: (() => Promise<Record<string, unknown>>) | undefined;
}

/** The URIs of one driver. */
export interface UriScheme<Options = never> {
  /** What comes before the first colon. */
  readonly names: readonly string[];
  /** Its paths have folders, so that a relative name in an image means something. */
  readonly hasFolders?: boolean;
  /** The driver creates a missing image, empty, when it is opened with `objects.create`. */
  readonly canCreate?: boolean;
  /** Throws an `EngineError` that says how to write it. */
  parse(uri: string): ParsedUri;
  /** A URI for a node's options, always spelt the same way. Undefined if none can say where it is. */
  format(options: Options): string | undefined;
}

/** Ceph's names are the only ones without slashes. A file of such a name is reached as `./name`. */
export function isUri(name: string): boolean {
  return /^(?:[a-z][a-z0-9+.-]*:\/\/|rbd:)/i.test(name);
}

export function isWebUri(name: string): boolean {
  return /^https?:/i.test(name);
}

/** A file name as it is, or a URI without its credentials, even if they hold spaces. */
export function publicName(name: string): string {
  if (!isUri(name)) return name;
  return withoutCredentials(isWebUri(name) && URL.canParse(name) ? new URL(name).href : name);
}

export function encodePath(path: string): string {
  return path.split('/').map(encodeURIComponent).join('/');
}

/** A host and a port as a URI spells them. */
export function formatAuthority(host: string, port: string): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** A file beside the one at `uri`. A web query is a signature of one file, and any other says how to connect. */
export function besideUri(uri: string, name: string): string {
  const [, folder, query] = /^([^?#]*\/)[^/?#]*(\?[^#]*)?/.exec(uri) ?? [];
  if (folder === undefined) return name;
  return folder + encodePath(name.replace(/^(?:\.\/)+/, '')) + (isWebUri(uri) ? '' : (query ?? ''));
}

/** The text stays out of the message: what cannot be parsed cannot be cleared of credentials. */
export function parseUrl(text: string, form: string): URL {
  // In a message, nothing would show where a URI with these ends.
  if (URL.canParse(text) && !/[\s"]/.test(text)) return new URL(text);
  throw new EngineError(
    'EINVAL',
    `The URI is malformed. Write ${form}, with spaces and special characters as %XX.`,
  );
}

export function decodeUriPart(part: string): string {
  try {
    const text = decodeURIComponent(part);
    if (!text.includes('\0')) return text;
  } catch {
    // Reported below.
  }
  throw new EngineError('EINVAL', 'The URI holds a NUL character or a stray "%". Write "%" as %25.');
}
