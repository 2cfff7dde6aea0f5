export interface Spread {
  median: number;
  min: number;
  max: number;
}

export function spreadOf(values: number[]): Spread {
  if (values.length === 0) throw new RangeError('A median needs at least one value.');
  const sorted = values.toSorted((first, second) => first - second);
  const middle = (sorted.length - 1) / 2;
  return {
    median: (sorted[Math.floor(middle)]! + sorted[Math.ceil(middle)]!) / 2,
    min: sorted[0]!,
    max: sorted.at(-1)!,
  };
}

export interface Reading {
  timeMs: number;
  value: number;
}

/** Interpolates between readings, which are in time order, and holds the nearest one outside them. */
export function valueAt(readings: Reading[], timeMs: number): number {
  if (readings.length === 0) throw new RangeError('Interpolation needs at least one reading.');
  const index = readings.findIndex((reading) => reading.timeMs >= timeMs);
  if (index === -1) return readings.at(-1)!.value;
  const after = readings[index]!;
  const before = readings[index - 1];
  if (before === undefined) return after.value;
  const fraction = (timeMs - before.timeMs) / (after.timeMs - before.timeMs);
  return before.value + fraction * (after.value - before.value);
}

/** The median of the readings in a period, its two ends included. */
export function medianBetween(readings: Reading[], startMs: number, endMs: number): number {
  const inside = readings.filter(({ timeMs }) => timeMs > startMs && timeMs < endMs);
  return spreadOf([valueAt(readings, startMs), ...inside.map(({ value }) => value), valueAt(readings, endMs)])
    .median;
}
