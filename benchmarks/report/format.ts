import { metrics } from '../metrics.js';
import type { Spread } from '../statistics.js';
import type { ContenderResult, Report, TargetResult } from './results.js';

/** Three significant digits, which is more than a repeat confirms. */
export function formatNumber(value: number): string {
  if (Math.abs(value) >= 9995) return `${Number((value / 1000).toPrecision(3))}k`;
  return String(Number(value.toPrecision(3)));
}

export function formatSpread({ median, min, max }: Spread): string {
  return min === max
    ? formatNumber(median)
    : `${formatNumber(median)} (${formatNumber(min)}–${formatNumber(max)})`;
}

export function formatContender({ name, variant }: ContenderResult): string {
  return variant ? `${name} (${variant})` : name;
}

export function formatGoal({ metric, relation, bound, baseline }: TargetResult): string {
  return `${metrics[metric].title} ${relation} ${bound}${baseline === undefined ? '' : `× ${baseline}`}`;
}

export function formatOutcome({ value, baseline, reason }: TargetResult): string {
  if (value === undefined) return reason ?? '';
  // Rounding down keeps a near miss from being printed as the bound itself.
  return `${(Math.floor(value * 100 + 1e-9) / 100).toFixed(2)}${baseline === undefined ? '' : '×'}`;
}

export function formatConditions({ machine, versions, settings }: Report): string[] {
  return [
    `${machine.usableCpus} × ${machine.cpuModel}, Linux ${machine.kernel}, ${machine.scratchFileSystem}`,
    Object.entries(versions)
      .map(([program, version]) => `${program} ${version ?? 'missing'}`)
      .join(', '),
    `${settings.repeats} × ${settings.durationSeconds} s, ${settings.imageSizeBytes / 2 ** 20} MiB image; median (min–max)`,
  ];
}
