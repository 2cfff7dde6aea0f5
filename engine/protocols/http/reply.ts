// What the head of a reply to a range request must say.
import { EngineError } from '../../../config/errors.js';
import { printableText } from '../remote/access.js';

export type Headers = Record<string, string | string[] | undefined>;

/** One state of a file. */
export interface Version {
  sizeBytes: number;
  etag: string | undefined;
  modified: string | undefined;
}

/** A failure that asking again may cure. */
export class PassingError extends EngineError {}

/** The server refuses the address. One that a redirect gave may just have expired. */
export class RefusalError extends EngineError {}

const PASSING_STATUSES = [408, 429, 500, 502, 503, 504];

export function headerOf(headers: Headers, name: string): string | undefined {
  const value = headers[name];
  return Array.isArray(value) ? value.join(', ') : value;
}

function statusError(status: number): EngineError {
  const answer = `the server answered ${status}`;
  if (PASSING_STATUSES.includes(status)) return new PassingError('EIO', answer);
  if (status === 404 || status === 410) return new RefusalError('ENOENT', `${answer}: there is no such file`);
  if (status !== 401 && status !== 403) return new RefusalError('EIO', answer);
  return new RefusalError('EACCES', `${answer}: access is denied. Check the credentials`);
}

function changed(what: string): EngineError {
  return new EngineError('EIO', `the file has changed on the server (${what}). Open it again`);
}

/** Returns the file's version, if the body is to be exactly the range. `known` is undefined on the first request. */
export function checkReply(
  status: number,
  headers: Headers,
  [start, end]: [start: number, end: number],
  known: Version | undefined,
): Version {
  const range = headerOf(headers, 'content-range') ?? '';
  const marks = { etag: headerOf(headers, 'etag'), modified: headerOf(headers, 'last-modified') };
  const isEmpty = status === 200 ? headerOf(headers, 'content-length') === '0' : range === 'bytes */0';
  if (isEmpty && known === undefined) return { sizeBytes: 0, ...marks };
  if (status === 416 || isEmpty) throw changed('it is shorter');
  if (status === 200)
    throw new EngineError('ENOTSUP', 'the server ignores Range requests. Download the file instead');
  if (status !== 206) throw statusError(status);
  if ((headerOf(headers, 'content-encoding') ?? 'identity') !== 'identity')
    throw new EngineError('ENOTSUP', 'the server compresses ranges. Turn that off for this file');
  const [, first = NaN, last = NaN, sizeBytes = NaN] =
    /^bytes (\d+)-(\d+)\/(\d+)$/.exec(range)?.map(Number) ?? [];
  if (known !== undefined && !Number.isNaN(sizeBytes)) {
    if (sizeBytes !== known.sizeBytes) throw changed('another size');
    if (known.etag !== undefined && marks.etag !== known.etag) throw changed('another ETag');
    if (known.etag === undefined && marks.modified !== known.modified) throw changed('another Last-Modified');
  }
  if (first !== start || last !== end - 1 || !Number.isSafeInteger(sizeBytes) || sizeBytes < end) {
    const sent = printableText(range);
    throw new EngineError('EIO', `the server sent the range "${sent}" for bytes ${start}-${end - 1}`);
  }
  return { sizeBytes, ...marks };
}
