import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError } from '../../../config/errors.js';

const POLL_MS = 50;
const Cell = { processId: 0, startTicks: 1, hasChanges: 2 } as const;
/** Fields 1, 3 and 22 of /proc/PID/stat. Only OpenSSH is known to have a process that ends with its connection. */
const PROCESS_STATUS = /^(\d+) \((?:sshd|sshd-session|sftp-server)\) (\S) (?:\S+ ){18}(\d+) /;

/** The start of a file on the server, or nothing if the server does not show it. */
type Peek = (path: string) => Promise<string>;

interface ServerProcess {
  id: number;
  /** Tells it from a later process with the same id. */
  startTicks: number;
}

async function findProcess(peek: Peek, name: number | 'self'): Promise<ServerProcess | undefined> {
  const [, id, state, startTicks] = PROCESS_STATUS.exec(await peek(`/proc/${name}/stat`)) ?? [];
  const hasEnded = state === undefined || state === 'Z' || state === 'X';
  return hasEnded ? undefined : { id: Number(id), startTicks: Number(startTicks) };
}

/**
 * Which server process a node last wrote through, and whether that has changes left to carry out. It can outlive its
 * connection, so the next connection waits until it has ended. The cells are shared, to outlive the node's thread.
 */
export class Fence {
  constructor(readonly cells: Float64Array = new Float64Array(new SharedArrayBuffer(3 * 8))) {}

  get hasChanges(): boolean {
    return this.cells[Cell.hasChanges] === 1;
  }

  /** Set before a change is sent, and cleared once all are answered. */
  set hasChanges(value: boolean) {
    this.cells[Cell.hasChanges] = Number(value);
  }

  /** Resolves once the connection behind `peek` may be used, and makes its process the one to wait for next. */
  async pass(peek: Peek, timeoutMs: number): Promise<void> {
    const own = await findProcess(peek, 'self');
    const id = this.cells[Cell.processId]!;
    const startTicks = this.cells[Cell.startTicks]!;
    const deadlineMs = performance.now() + timeoutMs;
    const mustWait = this.hasChanges && id !== 0 && id !== own?.id;
    while (mustWait && (await findProcess(peek, id))?.startTicks === startTicks) {
      if (performance.now() >= deadlineMs) {
        throw new EngineError(
          'ETIMEDOUT',
          `process ${id} on the server may still carry out writes from an earlier connection. Wait for it, or end it`,
        );
      }
      await sleep(POLL_MS);
    }
    this.hasChanges = false;
    this.cells[Cell.processId] = own?.id ?? 0;
    this.cells[Cell.startTicks] = own?.startTicks ?? 0;
  }
}
