import { fstatSync } from 'node:fs';
import { writeStderr } from './output.js';

const MAX_BACKLOG_BYTES = 1024 * 1024;

/** Where log lines go. A reader that stalls costs lines, and never holds up the monitor or a shutdown. */
export class LogStream {
  /** Node writes to a pipe or a socket without blocking, and queues what does not fit. */
  private readonly pipe: NodeJS.WriteStream | undefined;
  private dropped = 0;

  /** `onRecovery` is told how many lines were lost, once the reader has caught up. */
  constructor(onRecovery: (dropped: number) => void) {
    const stats = fstatSync(2);
    if (!stats.isFIFO() && !stats.isSocket()) return;
    this.pipe = process.stderr;
    this.pipe.on('error', () => undefined);
    this.pipe.on('drain', () => {
      const { dropped } = this;
      this.dropped = 0;
      if (dropped > 0) onRecovery(dropped);
    });
  }

  write(line: string): void {
    if (this.pipe === undefined) writeStderr(line);
    else if (this.pipe.writableLength > MAX_BACKLOG_BYTES) this.dropped++;
    else this.pipe.write(line);
  }
}
