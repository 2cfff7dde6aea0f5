import { isUtf8 } from 'node:buffer';
import { EngineError } from '../../config/errors.js';
import { parseJson, syntaxError } from './json.js';

export const MAX_MESSAGE_BYTES = 1024 * 1024;

export type Message = { value: unknown } | { error: EngineError };

const SPACE = ' \t\r\n';
const STRUCTURE = '{}[]:,';
const WORD = /[a-z0-9E.+-]/;
const FIRST_BUFFER_BYTES = 1024;

/** A byte that JSON never holds, other than as white space. Clients send one to start afresh. */
function isReset(byte: number): boolean {
  return byte < 0x20 || byte >= 0xfe;
}

/** Cuts a stream into JSON values, however it was split or joined, and finds its footing after bad input where QEMU does. */
export class MessageReader {
  private state: 'between' | 'word' | 'string' | 'escape' | 'recovering' = 'between';
  private closingQuote = '';
  private braces = 0;
  private brackets = 0;
  private buffer = Buffer.alloc(FIRST_BUFFER_BYTES);
  /** It goes on counting past the limit, where bytes are no longer kept. */
  private length = 0;

  constructor(private readonly maxBytes = MAX_MESSAGE_BYTES) {}

  /** Lazy, so that a caller can finish with one message before the next is read. */
  *read(chunk: Uint8Array): Generator<Message> {
    for (const byte of chunk) {
      const character = String.fromCharCode(byte);
      if (this.state === 'word' && !WORD.test(character)) {
        this.state = 'between';
        if (!this.isInside()) yield this.finish();
      }
      const message = this.take(byte, character);
      if (message !== undefined) yield message;
    }
  }

  private take(byte: number, character: string): Message | undefined {
    if (this.state === 'string' || this.state === 'escape') return this.takeQuoted(byte, character);
    if (this.state === 'recovering') {
      if (!STRUCTURE.includes(character) && (!isReset(byte) || character === '\t')) return undefined;
      this.state = 'between';
    }
    if (SPACE.includes(character)) {
      if (this.length > 0) this.keep(byte);
      return undefined;
    }
    this.keep(byte);
    if (STRUCTURE.includes(character)) {
      this.braces += Number(character === '{') - Number(character === '}');
      this.brackets += Number(character === '[') - Number(character === ']');
      return this.isInside() ? undefined : this.finish();
    }
    if (character === '"' || character === "'") {
      this.state = 'string';
      this.closingQuote = character;
    } else if (WORD.test(character)) this.state = 'word';
    else return this.stray(byte);
    return undefined;
  }

  private takeQuoted(byte: number, character: string): Message | undefined {
    if (isReset(byte)) return this.stray(byte);
    this.keep(byte);
    if (this.state === 'escape') this.state = 'string';
    else if (character === '\\') this.state = 'escape';
    else if (character === this.closingQuote) {
      this.state = 'between';
      if (!this.isInside()) return this.finish();
    }
    return undefined;
  }

  private isInside(): boolean {
    return this.braces >= 0 && this.brackets >= 0 && this.braces + this.brackets > 0;
  }

  private keep(byte: number): void {
    if (this.length === this.buffer.length && this.length < this.maxBytes) {
      this.buffer = Buffer.concat([this.buffer], Math.min(this.maxBytes, this.length * 2));
    }
    if (this.length < this.buffer.length) this.buffer[this.length] = byte;
    this.length++;
  }

  private stray(byte: number): Message {
    this.reset();
    this.state = 'recovering';
    return { error: syntaxError(`stray byte 0x${byte.toString(16).padStart(2, '0')}`) };
  }

  private finish(): Message {
    const { length } = this;
    const bytes = this.buffer.subarray(0, length);
    this.reset();
    if (length > this.maxBytes)
      return { error: syntaxError(`a message has more than ${this.maxBytes} bytes`) };
    if (!isUtf8(bytes)) return { error: syntaxError('invalid UTF-8 in a string') };
    try {
      return { value: parseJson(bytes.toString()) };
    } catch (error) {
      return { error: EngineError.from(error) };
    }
  }

  private reset(): void {
    this.braces = this.brackets = this.length = 0;
  }
}
