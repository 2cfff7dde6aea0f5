import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { NodeSignals } from '../../block/node-signals.js';
import { THREAD_INDEX_LIMIT } from '../../thread.js';
import { PassThrough } from '../pass-through.js';
import { Buckets, type Direction } from './buckets.js';
import { FairShare } from './fair-share.js';
import { Gate, type Seat } from './gate.js';

type Context = DriverContext<OptionsOf<'throttle'>>;

export const MAX_GROUP_NODES = 1024;

/** The value of a `throttle-group` object. */
export interface ThrottleGroup {
  bucketMemory: SharedArrayBuffer;
  /** A `FairShare` among its nodes. */
  shareMemory: SharedArrayBuffer;
}

interface Shared {
  /** The node's number in its group. */
  member: number;
  /** A `FairShare` among the node's gates. */
  shareMemory: SharedArrayBuffer;
}

class ThrottleDriver extends PassThrough {
  private readonly gates: Record<Direction, Gate>;
  /** What this instance gives up when it closes. */
  private readonly ownSeat: Seat | undefined;

  constructor(context: Context, { member, shareMemory }: Shared, isHome: boolean) {
    super(context.children.file!);
    const group = groupOf(context);
    const buckets = new Buckets(group.bucketMemory);
    const signals = new NodeSignals(context.signalMemory);
    const nodeSeat = { share: new FairShare(group.shareMemory), member };
    const share = new FairShare(shareMemory);
    const createGate = (direction: Direction): Gate => {
      // By thread, so that a restarted one takes its predecessor's seats.
      const gateSeat = {
        share,
        member: share.assign(2 * context.thread.port.index + Number(direction === 'write')),
      };
      return new Gate(direction, buckets, [nodeSeat, gateSeat], signals);
    };
    this.gates = { read: createGate('read'), write: createGate('write') };
    if (isHome) this.ownSeat = nodeSeat;
  }

  override read(offset: number, buffer: IoBuffer): Promise<void> {
    return this.pass('read', buffer.length, () => super.read(offset, buffer));
  }

  override write(offset: number, buffer: IoBuffer): Promise<void> {
    return this.pass('write', buffer.length, () => super.write(offset, buffer));
  }

  override async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    const zeroed = await this.pass('write', length, () => super.writeZeroes(offset, length, mayUnmap));
    // The zeroes now come back as ordinary writes, and pay then.
    if (!zeroed) this.gates.write.refund(length);
    return zeroed;
  }

  override discard(offset: number, length: number): Promise<void> {
    return this.pass('write', length, () => super.discard(offset, length));
  }

  close(): Promise<void> {
    this.ownSeat?.share.leave(this.ownSeat.member);
    return Promise.resolve();
  }

  protected override compress(offset: number, buffer: IoBuffer): Promise<void> {
    return this.pass('write', buffer.length, () => super.compress(offset, buffer));
  }

  private pass<T>(direction: Direction, bytes: number, request: () => Promise<T>): Promise<T> {
    return this.gates[direction].enter(bytes)?.then(request) ?? request();
  }
}

function groupOf({ objects }: Pick<Context, 'objects'>): ThrottleGroup {
  return objects!['throttle-group'] as ThrottleGroup;
}

export const throttle: DriverDefinition<OptionsOf<'throttle'>, Shared> = {
  childRoles: ['file'],
  objectRoles: { 'throttle-group': ['throttle-group'] },
  open(context) {
    const member = new FairShare(groupOf(context).shareMemory).join();
    if (member === undefined) {
      const id = context.options['throttle-group'];
      throw new EngineError(
        'ENOSPC',
        `Throttle group "${id}" already has ${MAX_GROUP_NODES} nodes, the most.`,
      );
    }
    const shared = { member, shareMemory: FairShare.createMemory(2 * THREAD_INDEX_LIMIT) };
    return Promise.resolve({ driver: new ThrottleDriver(context, shared, true), shared });
  },
  attach: (context, shared) => new ThrottleDriver(context, shared, false),
  abandon({ member }, objects) {
    new FairShare(groupOf({ objects }).shareMemory).leave(member);
  },
};
