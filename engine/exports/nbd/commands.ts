import { setImmediate } from 'node:timers/promises';
import type { BufferPool } from '../../aio/buffer-pool.js';
import type { Backend } from '../../block/backend.js';
import { alignDown } from '../../block/offsets.js';
import { Command, CommandFlag } from '../../nbd/protocol.js';
import { type ContextExtent, isChosen, type MetaContext } from './contexts.js';
import type { Replies } from './replies.js';
import { hasFlag, type Request } from './request.js';

/** The buffer that a connection may always have, however much memory other clients hold. */
export const PIECE_BYTES = 128 * 1024;
/** Longer ranges are worked through in steps, so that a drain or a disconnection need not wait for all of it. */
const RANGE_STEP_BYTES = 2 ** 30;
/** For each context. The client asks again for the rest. */
const MAX_EXTENTS = 4096;
const MAX_STATUS_LOOKUPS = 16 * MAX_EXTENTS;

/** Carries out one connection's requests that are neither reads nor writes. They have been screened. */
export class RangeCommands {
  /** Set when no reply can reach the client any more. */
  abandoned = false;
  private readonly contexts: [id: number, context: MetaContext][];

  constructor(
    private readonly backend: Backend,
    private readonly pool: BufferPool,
    private readonly replies: Replies,
    contexts: MetaContext[],
    contextChoice: number,
  ) {
    this.contexts = [...contexts.entries()].filter(([id]) => isChosen(contextChoice, id));
  }

  /** Replies if it succeeds. */
  async run(request: Request): Promise<void> {
    if (request.type === Command.blockStatus) return this.blockStatus(request);
    await this.perform(request);
    this.replies.done(request);
  }

  private perform(request: Request): Promise<void> {
    const { backend } = this;
    const durable = hasFlag(request, CommandFlag.fua);
    switch (request.type) {
      case Command.flush:
        return backend.flush();
      case Command.trim:
        return this.inSteps(request, RANGE_STEP_BYTES, (offset, length, isLast) =>
          backend.discard(offset, length, durable && isLast),
        );
      case Command.writeZeroes: {
        const mayUnmap = !hasFlag(request, CommandFlag.noHole);
        const fastOnly = hasFlag(request, CommandFlag.fastZero);
        return this.inSteps(request, RANGE_STEP_BYTES, (offset, length, isLast) =>
          backend.writeZeroes(offset, length, { mayUnmap, fastOnly }, durable && isLast),
        );
      }
      default:
        // CACHE: reading the range warms every cache below.
        return this.inSteps(request, PIECE_BYTES, (offset, length) =>
          this.pool.borrow(length, (buffer) => backend.read(offset, buffer)),
        );
    }
  }

  private async inSteps(
    request: Request,
    stepBytes: number,
    step: (offset: number, length: number, isLast: boolean) => Promise<void>,
  ): Promise<void> {
    const end = request.offset + request.length;
    for (let offset = request.offset; offset < end && !this.abandoned;) {
      const next = Math.min(end, alignDown(offset + stepBytes, stepBytes));
      await step(offset, next - offset, next === end);
      offset = next;
      // Steps that all finish at once would otherwise keep every other client of this thread waiting.
      if (offset < end) await setImmediate();
    }
  }

  private async blockStatus(request: Request): Promise<void> {
    for (const entry of this.contexts) {
      const [id, context] = entry;
      this.replies.status(
        request,
        id,
        await collectExtents(context, request),
        entry === this.contexts.at(-1),
      );
    }
  }
}

async function collectExtents(context: MetaContext, request: Request): Promise<ContextExtent[]> {
  const maxExtents = hasFlag(request, CommandFlag.oneExtent) ? 1 : MAX_EXTENTS;
  const extents: ContextExtent[] = [];
  for (let covered = 0, lookups = 0; covered < request.length && lookups < MAX_STATUS_LOOKUPS; lookups++) {
    const extent = await context.describe(request.offset + covered, request.length - covered);
    const last = extents.at(-1);
    if (last?.flags === extent.flags) last.length += extent.length;
    else if (extents.length === maxExtents) break;
    else extents.push(extent);
    covered += extent.length;
  }
  return extents;
}
