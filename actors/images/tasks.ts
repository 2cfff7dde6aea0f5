import type { Remote } from '../../engine/exports/export.js';
import type { ImageTasks } from '../iothread/image-tasks.js';
import type { Node } from '../node.js';

/** The image tasks of a node's home thread. */
export function tasksOf({ home }: Node): Remote<ImageTasks> {
  return { call: (method, ...args) => home.call('runImageTask', method, args) as never };
}
