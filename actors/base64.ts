import { EngineError } from '../config/errors.js';

/** Node's own decoder skips what it does not understand. `what` names the text, which the error does not show. */
export function decodeBase64(text: string, what: string): Buffer {
  if (/[^A-Za-z0-9+/=\n]/.test(text)) throw new EngineError('EINVAL', `${what} is not base64.`);
  return Buffer.from(text, 'base64');
}
