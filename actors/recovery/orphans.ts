import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError } from '../../config/errors.js';
import type { OpenFile } from '../../engine/protocols/file/host-file.js';
import { native } from '../../native/index.js';
import type { Node } from '../node.js';
import type { Threads } from '../threads.js';

const POLL_MS = 5;
/** The mount may be in the same part of the graph as the file, and then waits for this in turn. */
const WAIT_MS = 120_000;

/**
 * A dying thread leaves its requests to a file on an engine's mount running, since the mount may need its successor.
 * They must end before the file is used again, or an old write could land on a newer one.
 */
export async function awaitOrphanedIo(nodes: readonly Node[], threads: Threads): Promise<void> {
  const deadlineMs = performance.now() + WAIT_MS;
  for (const node of nodes) {
    const file = fileOf(node);
    while (file?.onEngineMount === true && native.poolCountOrphans(file.fd) > 0) {
      // The mount may now need another restart.
      threads.checkComplete();
      if (performance.now() > deadlineMs)
        throw new EngineError('EDEADLK', `the mount that node "${node.name}" lies on does not answer`);
      await sleep(POLL_MS);
    }
  }
}

/** Another driver gives something without `onEngineMount`. `io_uring` wraps the state of `file` in its own. */
function fileOf({ spec, opened }: Node): OpenFile | undefined {
  const { shared } = opened;
  return (
    spec.options.driver === 'io_uring' ? (shared as { opened?: unknown } | undefined)?.opened : shared
  ) as OpenFile | undefined;
}
