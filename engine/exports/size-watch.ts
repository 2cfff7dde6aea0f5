import type { ServerContext } from './export.js';

/** Calls back whenever the node's size has changed. Returns the function that stops that. */
export function onResize(
  { thread, backend }: Pick<ServerContext, 'thread' | 'backend'>,
  listener: (sizeBytes: number) => void,
): () => void {
  let sizeBytes = backend.size;
  return thread.aio.loop.onRing(() => {
    if (backend.size !== sizeBytes) listener((sizeBytes = backend.size));
  });
}

/** Lets a controller wait, through one of its servers, for the node's size to change. */
export class SizeWatch {
  private readonly stopWatching: () => void;
  private onNews: ((sizeBytes: number | undefined) => void) | undefined;
  private isClosed = false;

  constructor(private readonly context: ServerContext) {
    this.stopWatching = onResize(context, (sizeBytes) => this.onNews?.(sizeBytes));
  }

  /** Resolves once the size is another than `knownBytes`, or with nothing after `close`. */
  async next(knownBytes: number): Promise<number | undefined> {
    if (this.isClosed) return undefined;
    const { size } = this.context.backend;
    return size === knownBytes ? new Promise((resolve) => (this.onNews = resolve)) : size;
  }

  close(): void {
    this.isClosed = true;
    this.stopWatching();
    this.onNews?.(undefined);
  }
}
