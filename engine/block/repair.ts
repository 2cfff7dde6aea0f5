// What a dead thread leaves in shared memory cannot be told from what the living have put there. So the survivors all
// stop at one moment, wipe such memory, and write their own part again, which each of them knows exactly.

/** One thread's view of memory in which any thread may hold something, or wait. */
export interface Repairable {
  /** Removes at least what the thread with this index has left. */
  wipe(deadIndex: number): void;
  /** Once every survivor has wiped. */
  restateHoldings?(): void;
  /** Once every survivor has restated what it holds. */
  restateWaits?(): void;
}

const views = new Set<WeakRef<Repairable>>();
const forgotten = new FinalizationRegistry<WeakRef<Repairable>>((view) => views.delete(view));

/** How many IOThreads of this thread's engine have died. */
export const deaths = { count: 0 };

export function keepRepaired(view: Repairable): void {
  const reference = new WeakRef(view);
  views.add(reference);
  forgotten.register(view, reference);
}

/** `meet` blocks until every survivor has called it as often. */
export function repairSharedMemory(deadIndex: number, meet: () => void): void {
  const live = [...views].flatMap((view) => view.deref() ?? []);
  meet();
  deaths.count++;
  for (const view of live) view.wipe(deadIndex);
  meet();
  for (const view of live) view.restateHoldings?.();
  meet();
  for (const view of live) view.restateWaits?.();
}
