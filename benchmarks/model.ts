import type { Metric, Sample } from './metrics.js';

export interface Settings {
  repeats: number;
  durationSeconds: number;
  warmupSeconds: number;
  imageSizeBytes: number;
  convertSizeBytes: number;
  /** The size of the engine's shared pool. Without it, the engine decides. */
  iothreads?: number;
  /** Measure every variant of a peer in full, instead of the winner of a short trial. */
  allVariants: boolean;
}

export interface Context {
  settings: Settings;
  /** A private, absolute folder that is removed after the run. */
  scratchFolder: string;
  signal: AbortSignal;
}

/** What a workload asks every contender to serve. */
export interface Disk {
  path: string;
  format: string;
  sizeBytes: number;
  /** Whether the image is opened with `cache.direct=on`. */
  direct: boolean;
  /** The file that holds the passphrase of a LUKS image. */
  keyFile?: string;
  /** Set when the workload depends on the number of IOThreads. */
  iothreads?: number;
}

/** A disk that is being served. */
export interface Endpoint {
  /** The file that clients open. */
  path: string;
  /** How fio, started in the folder of `path`, reaches the disk. */
  fioOptions: Record<string, string | number>;
  /** Absent when clients use the image directly. */
  server?: { pid: number; readyMs: number };
  /** Leaves no process or mount, and rejects if the server ended badly. `hurry` kills a slow one sooner. */
  stop(hurry: boolean): Promise<void>;
}

/** One way to configure a contender. */
export interface Variant {
  label: string;
  /** Leaves nothing behind when it rejects. */
  start(disk: Disk, context: Context): Promise<Endpoint>;
}

export interface Contender {
  name: string;
  /** Gives context only, so it gets a short window wherever no target mentions it. */
  isReference?: boolean;
  /** The report shows the best of these. */
  variants(disk: Disk): Variant[];
}

/**
 * A bound on a contender's median or, with `baseline`, on its ratio to that contender's median. The baseline
 * `best peer` stands for whichever of the suite's peers did best.
 */
export interface Target {
  contender: string;
  metric: Metric;
  baseline?: string;
  relation: '≥' | '<';
  bound: number;
}

export interface Timing {
  durationSeconds: number;
  warmupSeconds: number;
  /** A trial only ranks the variants of one contender. */
  isTrial: boolean;
}

export interface Workload {
  name: string;
  title: string;
  /** The metric that ranks contenders and is charted. */
  metric: Metric;
  targets: Target[];
  /** The contenders that it applies to (default: all of the suite's). */
  contenders?: string[];
  /** A long workload runs in every third repeat only. */
  isLong?: boolean;
  /** Set when the choice of variant does not matter; the first is then used. */
  skipsTrials?: boolean;
  /** Runs before every measurement, and puts the image and the page cache in the same state each time. */
  prepare(context: Context): Promise<Disk>;
  measure(endpoint: Endpoint, disk: Disk, timing: Timing, context: Context): Promise<Sample>;
}

export interface Suite {
  name: string;
  title: string;
  contenders: Contender[];
  /** Ratios are given against the best of these contenders. */
  peers: string[];
  workloads: Workload[];
}

/** This host lacks a program or a kernel feature. Any other error counts as a failure. */
export class MissingError extends Error {}
