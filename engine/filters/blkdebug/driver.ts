import { constants } from 'node:os';
import { setImmediate } from 'node:timers/promises';
import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { IoBuffer } from '../../aio/buffer.js';
import type { DriverContext, DriverDefinition, Extent, Limits } from '../../block/driver.js';
import { alignDown, alignUp } from '../../block/offsets.js';
import { PassThrough } from '../pass-through.js';
import { readRuleFile } from './config-file.js';
import { checkRules, type DebugEvent, type IoType, RuleMachine, type Rules } from './rules.js';

type Options = OptionsOf<'blkdebug'>;

const MAX_ALIGN_BYTES = 2 * 1024 * 1024;
const MIN_PIECE_BYTES = 512;

interface Shared {
  rules: Rules;
  memory: SharedArrayBuffer;
}

/** Fails requests by rule, and imposes limits, for testing what lies above. */
class BlkdebugDriver extends PassThrough {
  readonly limits: Limits | undefined;
  private readonly machine: RuleMachine;
  private readonly name: string;
  private readonly options: Options;

  constructor({ name, options, children }: DriverContext<Options>, { rules, memory }: Shared) {
    super(children.image!);
    const { align = 0 } = options;
    this.name = name;
    this.options = options;
    this.machine = new RuleMachine(rules, memory);
    this.limits = align > 1 ? { alignmentBytes: align, memoryAlignmentBytes: 1 } : undefined;
  }

  override read(offset: number, buffer: IoBuffer): Promise<void> {
    return inPieces(offset, buffer.length, this.options['max-transfer'], async (start, length) => {
      await this.screen('read', start, length, 'read_aio');
      await super.read(start, this.inside(start, buffer.slice(start - offset, length)));
    });
  }

  override write(offset: number, buffer: IoBuffer): Promise<void> {
    return inPieces(offset, buffer.length, this.options['max-transfer'], async (start, length) => {
      await this.screen('write', start, length, 'write_aio', 'pwritev');
      await super.write(start, this.inside(start, buffer.slice(start - offset, length)));
      this.machine.fire('pwritev_done');
    });
  }

  override async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<boolean> {
    const blockBytes = Math.max(1, this.options['opt-write-zero'] ?? 0);
    let zeroed = offset % blockBytes === 0 && length % blockBytes === 0;
    await inPieces(offset, zeroed ? length : 0, this.options['max-write-zero'], async (start, bytes) => {
      await this.screen('write-zeroes', start, bytes, 'pwritev_zero');
      zeroed &&= await super.writeZeroes(start, bytes, mayUnmap);
      this.machine.fire('pwritev_done');
    });
    return zeroed;
  }

  override discard(offset: number, length: number): Promise<void> {
    const blockBytes = Math.max(1, this.options['opt-discard'] ?? 0);
    const [first, end] = [alignUp(offset, blockBytes), alignDown(offset + length, blockBytes)];
    return inPieces(first, end - first, this.options['max-discard'], async (start, bytes) => {
      await this.screen('discard', start, bytes);
      await super.discard(start, bytes);
    });
  }

  override async flush(): Promise<void> {
    await this.screen('flush', 0, 0, 'flush_to_os', 'flush_to_disk');
    await super.flush();
  }

  override async blockStatus(offset: number, length: number): Promise<Extent> {
    await this.screen('block-status', offset, length);
    return super.blockStatus(offset, length);
  }

  protected override async compress(offset: number, buffer: IoBuffer): Promise<void> {
    await this.screen('write', offset, buffer.length, 'write_aio', 'pwritev');
    await super.compress(offset, buffer);
    this.machine.fire('pwritev_done');
  }

  /** Fires a request's events, and rejects if a rule then fails it. */
  private async screen(type: IoType, offset: number, length: number, ...events: DebugEvent[]): Promise<void> {
    for (const event of events) this.machine.fire(event);
    const rule = this.machine.match(type, offset, length);
    if (rule === undefined || rule.errno === 0) return;
    if (rule.immediately !== true) await setImmediate();
    const action = `A blkdebug rule of node "${this.name}" failed a ${type} at offset ${offset}`;
    throw EngineError.fromErrno(rule.errno ?? constants.errno.EIO, action);
  }
}

/** A `maxBytes` of 0 is no limit. */
async function inPieces(
  offset: number,
  length: number,
  maxBytes: number | undefined,
  request: (start: number, length: number) => Promise<void>,
): Promise<void> {
  const stepBytes = maxBytes === undefined || maxBytes === 0 ? length : maxBytes;
  for (let done = 0; done < length; done += stepBytes) {
    await request(offset + done, Math.min(stepBytes, length - done));
  }
}

function checkLimits(options: Options): void {
  const { align = 0 } = options;
  if (align > MAX_ALIGN_BYTES || (align & (align - 1)) !== 0) {
    throw new EngineError('EINVAL', 'align must be a power of two, of at most 2 MiB.');
  }
  const checkMultiple = (key: keyof Options & `${'max' | 'opt'}-${string}`, ofBytes = 0): void => {
    const unitBytes = Math.max(ofBytes, align, MIN_PIECE_BYTES);
    if ((options[key] ?? 0) % unitBytes === 0) return;
    throw new EngineError('EINVAL', `${key} must be a multiple of ${unitBytes}.`);
  };
  checkMultiple('max-transfer');
  checkMultiple('opt-write-zero');
  checkMultiple('max-write-zero', options['opt-write-zero']);
  checkMultiple('opt-discard');
  checkMultiple('max-discard', options['opt-discard']);
}

async function gatherRules(options: Options): Promise<Rules> {
  const file = options.config === undefined ? undefined : await readRuleFile(options.config);
  return {
    'inject-error': [...(file?.['inject-error'] ?? []), ...(options['inject-error'] ?? [])],
    'set-state': [...(file?.['set-state'] ?? []), ...(options['set-state'] ?? [])],
  };
}

export const blkdebug: DriverDefinition<Options, Shared> = {
  childRoles: ['image'],
  async open(context) {
    try {
      checkLimits(context.options);
      const shared = { rules: await gatherRules(context.options), memory: RuleMachine.createMemory() };
      checkRules(shared.rules);
      new RuleMachine(shared.rules, shared.memory).fire('none');
      return { driver: new BlkdebugDriver(context, shared), shared };
    } catch (error) {
      throw EngineError.from(error, `Node "${context.name}"`);
    }
  },
  attach: (context, shared) => new BlkdebugDriver(context, shared),
};
