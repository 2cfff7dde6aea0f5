import { constants } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import { sockets } from '../../../native/socket.js';
import { Interest, Watcher } from '../../aio/watcher.js';
import type { Thread } from '../../thread.js';
import { addToTally, type Seats, totalOf } from './catalog.js';

const { EAGAIN, ECONNABORTED, EINTR } = constants.errno;
/** How long to leave the listeners alone when the process is out of descriptors or memory. */
const BACK_OFF_MS = 250;

/** Accepts clients while there are seats. The others wait in the kernel's backlog, as they do with QEMU. */
export class Acceptor {
  private readonly watchers: Watcher[];
  private readonly stopListening: () => void;
  private backOff: NodeJS.Timeout | undefined;
  private isWatching = true;

  /** `onClient` gets a descriptor and its seat. */
  constructor(
    private readonly thread: Thread,
    fds: number[],
    private readonly seats: Seats,
    private readonly onClient: (fd: number) => void,
  ) {
    this.watchers = fds.map(
      (fd) =>
        new Watcher(fd, () => {
          this.accept(fd);
        }),
    );
    this.stopListening = thread.aio.loop.onRing(() => {
      if (!this.isWatching) this.watch();
    });
  }

  close(): void {
    clearTimeout(this.backOff);
    this.stopListening();
    for (const watcher of this.watchers) watcher.close();
  }

  private get mayAccept(): boolean {
    return this.backOff === undefined && totalOf(this.seats.taken) < this.seats.limit;
  }

  private accept(listener: number): void {
    if (this.mayAccept) {
      const outcome = sockets.socketAccept(listener);
      if (outcome >= 0) {
        addToTally(this.thread, this.seats.taken, 1);
        this.onClient(outcome);
      } else if (![EAGAIN, ECONNABORTED, EINTR].includes(-outcome)) {
        this.pause(EngineError.fromErrno(outcome, 'Cannot accept an NBD client'));
      }
    }
    this.watch();
  }

  private pause({ code, message }: EngineError): void {
    this.thread.log.warn({ code }, code === 'EMFILE' ? `${message}. Raise "ulimit -n".` : message);
    this.backOff = setTimeout(() => {
      this.backOff = undefined;
      this.watch();
    }, BACK_OFF_MS);
  }

  private watch(): void {
    this.isWatching = this.mayAccept;
    for (const watcher of this.watchers) watcher.set(this.isWatching ? Interest.readable : Interest.none);
  }
}
