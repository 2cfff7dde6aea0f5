import { EngineError } from '../../config/errors.js';
import type { Logger } from '../../config/logger.js';
import type { ObjectOptions } from '../../config/schemas/object.js';
import type { NodeUser } from '../../engine/block/graph.js';
import { orUndo, runAll } from '../steps.js';
import type { Threads } from '../threads.js';
import type { LiveObject } from './object.js';
import { objectTypes } from './types.js';

export interface RegisteredObject extends NodeUser {
  readonly id: string;
  readonly type: ObjectOptions['qom-type'];
  readonly live: LiveObject;
  readonly users: Set<NodeUser>;
}

/** What `object-add` made, and who uses each. */
export class Objects {
  private readonly byId = new Map<string, RegisteredObject>();

  constructor(
    private readonly threads: Threads,
    private readonly log: Logger,
  ) {}

  /** Oldest first. */
  get all(): RegisteredObject[] {
    return [...this.byId.values()];
  }

  find(id: string): RegisteredObject | undefined {
    return this.byId.get(id);
  }

  async add(options: ObjectOptions): Promise<void> {
    const { id, 'qom-type': type } = options;
    if (this.byId.has(id)) throw new EngineError('EEXIST', `There is already an object "${id}".`);
    const create = await objectTypes[type]();
    const object = { id, type, label: `${type} "${id}"`, users: new Set<NodeUser>() };
    const { threads, log } = this;
    const useObject = (other: string, types: readonly string[]): unknown => this.use(other, types, object);
    const live = await orUndo(
      async () => create({ options: options as never, threads, log, useObject }),
      () =>
        runAll([
          () => {
            this.release(object);
          },
        ]),
    );
    this.byId.set(id, Object.assign(object, { live }));
  }

  /** The value of an object of one of `types`. The object then cannot be deleted until `user` is released. */
  use(id: string, types: readonly string[], user: NodeUser): unknown {
    const object = this.byId.get(id);
    const wanted = types.join(' or ');
    if (object === undefined) {
      throw new EngineError('ENOENT', `There is no ${wanted} "${id}". Add it with --object or object-add.`);
    }
    if (!types.includes(object.type)) {
      throw new EngineError(
        'EINVAL',
        `Object "${id}" has the type ${object.type}, but ${user.label} needs ${wanted}.`,
      );
    }
    object.users.add(user);
    return object.live.value;
  }

  /** The values of the objects that `options` names, by role. See `DriverDefinition.objectRoles`. */
  useRoles(
    options: object,
    roles: Readonly<Record<string, readonly string[]>>,
    user: NodeUser,
  ): Record<string, unknown> {
    const values: Record<string, unknown> = {};
    for (const [role, types] of Object.entries(roles)) {
      const id = role
        .split('.')
        .reduce<unknown>((value, key) => (value as Record<string, unknown> | undefined)?.[key], options);
      if (typeof id === 'string') values[role] = this.use(id, types, user);
    }
    return values;
  }

  /** Lets go of every object that `user` has. */
  release(user: NodeUser): void {
    for (const { users } of this.byId.values()) users.delete(user);
  }

  async remove(id: string): Promise<void> {
    const object = this.byId.get(id);
    if (object === undefined) throw new EngineError('ENOENT', `There is no object "${id}".`);
    const [user] = object.users;
    if (user !== undefined) throw new EngineError('EBUSY', `Object "${id}" is in use by ${user.label}.`);
    await object.live.close?.();
    this.byId.delete(id);
    this.release(object);
  }

  /** Newest first, because an object can use only older ones. */
  closeAll(): Promise<void> {
    const objects = this.all.reverse();
    this.byId.clear();
    return runAll(
      objects.map(
        ({ live }) =>
          () =>
            live.close?.(),
      ),
    );
  }
}
