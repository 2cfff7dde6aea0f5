const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const INPUT_GRACE_MS = 2000;

/** Remembers that the process was asked to stop. The handlers stay, so a second signal cannot cut a flush short. */
export class StopRequest {
  signal: NodeJS.Signals | undefined;
  private readonly controller = new AbortController();
  readonly requested: Promise<NodeJS.Signals>;

  constructor() {
    this.requested = new Promise((resolve) => {
      for (const signal of STOP_SIGNALS) {
        process.on(signal, () => {
          this.signal ??= signal;
          this.controller.abort();
          resolve(signal);
        });
      }
    });
  }

  get abortSignal(): AbortSignal {
    return this.controller.signal;
  }

  /**
   * Waits for input, before anything is opened. A read of a terminal or pipe cannot be cancelled and would also
   * block `process.exit()`, so if it outlasts a signal, the signal gets its default effect.
   */
  async whileReading<Result>(reading: Promise<Result>): Promise<Result> {
    let done = false;
    void this.requested.then((signal) => {
      setTimeout(() => {
        if (!done) process.removeAllListeners(signal).kill(process.pid, signal);
      }, INPUT_GRACE_MS).unref();
    });
    try {
      return await reading;
    } finally {
      done = true;
    }
  }
}
