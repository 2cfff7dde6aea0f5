// What the daemon holds between rounds, and whether that stays flat.
import { readdirSync, readFileSync } from 'node:fs';
import { spreadOf } from '../../dist/benchmarks/statistics.js';
import { memoryMebibytes } from '../../dist/benchmarks/system/usage.js';

/** `slack` is how far the late level may lie above the early one. */
const GAUGES = [
  { name: 'RSS MiB', read: (pid) => memoryMebibytes(pid, 'current'), slack: (early) => early * 0.15 },
  { name: 'descriptors', read: (pid) => readdirSync(`/proc/${pid}/fd`).length, slack: () => 8 },
  {
    name: 'mappings',
    read: (pid) => readFileSync(`/proc/${pid}/maps`, 'utf8').split('\n').length,
    // Half of them are pages of V8's heaps, and the count moves by about 80 at a time, up and down.
    slack: (early) => early * 0.3,
  },
];

export class Footprint {
  #series = GAUGES.map(() => []);

  /** Returns the readings as text. */
  sample(pid) {
    const readings = GAUGES.map(({ name, read }, index) => {
      this.#series[index].push(Math.round(read(pid)));
      return `${this.#series[index].at(-1)} ${name}`;
    });
    return readings.join(', ');
  }

  /** Compares the last quarter of the rounds with the second. In the first, caches and pools are still filling. */
  judge() {
    return GAUGES.map(({ name, slack }, index) => {
      const series = this.#series[index];
      const quarter = Math.floor(series.length / 4);
      const [early, late] = [series.slice(quarter, 2 * quarter), series.slice(-quarter)].map(
        (part) => spreadOf(part).median,
      );
      return { name, early, late, limit: Math.floor(early + slack(early)) };
    });
  }
}
