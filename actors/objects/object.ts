import type { Logger } from '../../config/logger.js';
import type { Threads } from '../threads.js';

/** What `qom-get` and `qom-set` reach. */
export interface Property {
  /** QEMU's name for the type, as `qom-list` shows it: `int`, `string`, `bool`, `ThrottleLimits`. */
  type: string;
  /** Left out for one that must not be shown. */
  get?(): unknown;
  /** Left out for one that is fixed. `value` is unchecked: give it to `parseStrict`. */
  set?(value: unknown): void | Promise<void>;
}

export interface LiveObject<Value = unknown> {
  /** What its users get. It must be cloneable if a driver or an export's server is to have it. */
  readonly value: Value;
  readonly properties: Readonly<Record<string, Property>>;
  /** It has no user left. It may throw to refuse, changing nothing. */
  close?(): void | Promise<void>;
}

export interface ObjectContext<Options> {
  readonly options: Options;
  readonly threads: Threads;
  readonly log: Logger;
  /** The value of another object, of one of these types, which then cannot be deleted before this one. */
  readonly useObject: (id: string, types: readonly string[]) => unknown;
}

/** Makes an object. It leaves nothing behind when it fails. */
export type ObjectType<Options = never, Value = unknown> = (
  context: ObjectContext<Options>,
) => LiveObject<Value> | Promise<LiveObject<Value>>;

/** A property that only shows what the object was made with. */
export function fixed(type: string, value: unknown): Property {
  return { type, get: () => value };
}
