import { EngineError } from '../../../config/errors.js';

/** For a node that wants to write where it cannot. */
export function readOnlyError(label: string, reason: string): EngineError {
  return new EngineError(
    'EROFS',
    `Cannot write to ${label}: ${reason}. Set read-only=on, or send writes to a temporary overlay with --snapshot.`,
  );
}

/** Text from a server or a library, made fit for one line of a message. */
export function printableText(text: string): string {
  return text.slice(0, 200).replace(/[^\x20-\x7e]/g, '?');
}
