import { alignDown, alignUp } from '../offsets.js';

interface Hold {
  start: number;
  end: number;
  blockers: number;
  /** Later holds that wait for this one. */
  followers: Hold[];
  begin?: () => void;
}

/** On one thread, lets actions on different clusters run side by side, and those on the same take turns. */
export class ClusterLocks {
  private readonly holds = new Set<Hold>();

  constructor(private readonly clusterBytes: number) {}

  async hold<T>(offset: number, length: number, action: () => Promise<T>): Promise<T> {
    const [start, end] = [alignDown(offset, this.clusterBytes), alignUp(offset + length, this.clusterBytes)];
    const hold: Hold = { start, end, blockers: 0, followers: [] };
    for (const earlier of this.holds) {
      if (earlier.start >= end || start >= earlier.end) continue;
      earlier.followers.push(hold);
      hold.blockers++;
      // Whoever overlaps the earlier one also overlaps this one, and so waits for both.
      if (start <= earlier.start && earlier.end <= end) this.holds.delete(earlier);
    }
    this.holds.add(hold);
    if (hold.blockers > 0) await new Promise<void>((resolve) => (hold.begin = resolve));
    try {
      return await action();
    } finally {
      this.holds.delete(hold);
      for (const follower of hold.followers) if (--follower.blockers === 0) follower.begin!();
    }
  }
}
