import { EngineError } from '../../config/errors.js';
import { attachmentsOf } from '../attachment.js';
import type { IoThreadHandle } from '../iothread-handle.js';
import type { Supervisor } from '../supervisor.js';
import { reconfigure } from './reconfigure.js';

/** Readies an IOThread for deletion: refuses if it serves anyone, and finds its nodes another home. */
export async function evacuate(supervisor: Supervisor, thread: IoThreadHandle): Promise<void> {
  const { nodes, threads } = supervisor;
  const user = attachmentsOf(nodes.all).find((attachment) => attachment.threads.includes(thread));
  if (user !== undefined)
    throw new EngineError('EBUSY', `Object "${thread.name}" is in use by ${user.label}.`);
  const residents = nodes.all.filter(({ home }) => home === thread);
  if (residents.length === 0) return;
  const home = await threads.nextInPool();
  // One at a time, because one may lie on an export of another.
  for (const node of residents) await reconfigure(supervisor, { nodes: new Map([[node, { home }]]) });
}
