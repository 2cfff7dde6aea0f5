export interface PollSettings {
  /** The longest busy wait. 0 turns polling off. */
  maxNs: number;
  grow: number;
  shrink: number;
}

export const DEFAULT_POLLING: PollSettings = { maxNs: 32768, grow: 2, shrink: 2 };
export const NO_POLLING: PollSettings = { ...DEFAULT_POLLING, maxNs: 0 };

const SMALLEST_MS = 0.004;
/** A gap that ended in sleep includes the wake-up. Without this allowance, sleeping once would keep the loop from polling again. */
const WAKE_UP_MS = 0.05;

/** How long a loop should spin before it sleeps: long enough to catch a busy client's next request, else not at all. */
export class PollBudget {
  currentMs = 0;

  constructor(public settings: PollSettings) {}

  /** Learns from the time between running out of work and finding more. */
  observe(gapMs: number): void {
    if (gapMs <= this.currentMs) return;
    const { maxNs, grow, shrink } = this.settings;
    const maxMs = maxNs / 1e6;
    if (gapMs <= maxMs + WAKE_UP_MS) {
      this.currentMs = Math.min(maxMs, Math.max(SMALLEST_MS, this.currentMs * grow));
    } else {
      this.currentMs = this.currentMs / shrink < SMALLEST_MS ? 0 : Math.min(maxMs, this.currentMs / shrink);
    }
  }
}
