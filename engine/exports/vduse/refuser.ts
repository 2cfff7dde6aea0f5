// For an export that is lost for good. The kernel would let the device's users wait for ever.
import { writeFile } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { RequestStatus } from '../../virtio/layout.js';
import { ChainReader, Segments } from '../virtio/chain.js';
import { SplitRing } from '../virtio/ring.js';
import { type QueueShare, type SharedQueue, type ShareHost, startEach } from './share.js';

const POLL_INTERVAL_MS = 5;
const UNBIND_WAIT_MS = 30_000;

/** Fails every request. It runs in the supervisor, and needs neither an IOThread nor a node. */
export class Refuser implements ShareHost {
  private readonly timers: NodeJS.Timeout[] = [];

  start(share: QueueShare): Promise<string[]> {
    return Promise.resolve(
      startEach(share, (queue) => {
        const ring = new SplitRing({ ...queue, onBroken: () => undefined });
        const unfinished = queue.inflight.recover(ring.publishedIndex);
        ring.resumeAfter(unfinished.length);
        refuse(queue, ring, unfinished);
        this.timers.push(setInterval(refuse, POLL_INTERVAL_MS, queue, ring, []));
      }),
    );
  }

  stop(): Promise<[number, number][]> {
    for (const timer of this.timers.splice(0)) clearInterval(timer);
    return Promise.resolve([]);
  }
}

/** Takes away the host's block device, which needs its requests answered meanwhile. It leaves vhost-vdpa alone. */
export async function unbindHostDriver(name: string): Promise<void> {
  const unbound = writeFile('/sys/bus/vdpa/drivers/virtio_vdpa/unbind', name).catch(() => undefined);
  await Promise.race([unbound, setTimeout(UNBIND_WAIT_MS, undefined, { ref: false })]);
}

/** Answers the `taken` requests, and those that wait in the ring. */
function refuse(queue: SharedQueue, ring: SplitRing, taken: number[]): void {
  const heads = [...taken];
  for (let left = Math.min(ring.countAvailable(), queue.size); left > 0; left--) {
    heads.push(ring.peek());
    ring.advance();
  }
  const chains = new ChainReader(queue.rings.descriptors, queue.memory);
  const chain = { readable: new Segments(), writable: new Segments() };
  for (const head of heads) {
    try {
      chains.read(head, chain);
    } catch {
      // With no place for a status, handing it back could look like success.
      continue;
    }
    if (chain.writable.length === 0) continue;
    chain.writable.popByte().setU8(0, RequestStatus.ioError);
    ring.addUsed(head, 1);
    queue.inflight.finished(head);
  }
  if (!ring.hasUnpublished) return;
  ring.publish();
  queue.inflight.published(ring.publishedIndex);
  queue.interrupt();
}
