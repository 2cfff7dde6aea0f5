// Turns passphrases into keys. It takes seconds, so it runs only on a thread of its own.
import { pbkdf2Sync } from 'node:crypto';
import { createRequire } from 'node:module';
import { freemem } from 'node:os';
import type * as Argon2Library from '@node-rs/argon2';
import { EngineError } from '../../../config/errors.js';
import { costOf } from './limits.js';
import type { Argon2, Derivation, Pbkdf2 } from './volume.js';

const KIB = 1024;
const ARGON2_ALGORITHMS = { argon2i: 1, argon2id: 2 } as const;
/** The floors are cryptsetup's. */
const MIN_PBKDF2_ITERATIONS = 1000;
const MIN_ARGON2_ITERATIONS = 4;
const Argon2Kibibytes = { least: 64 * KIB, most: KIB * KIB } as const;
const TRIAL_MS = 50;
/** A new slot leaves room in the budget for its digest, and for other slots. */
const MAX_NEW_COST = 0.5;

export function derive(derivation: Derivation, secret: Uint8Array, outputBytes: number): Uint8Array {
  const { iterations, salt } = derivation;
  if (derivation.type === 'pbkdf2') return pbkdf2Sync(secret, salt, iterations, outputBytes, derivation.hash);
  const { memoryKibibytes, lanes, type } = derivation;
  // The library ends the process if it gets no memory.
  if (memoryKibibytes > availableKibibytes()) {
    throw new EngineError(
      'ENOMEM',
      `Argon2 needs ${Math.ceil(memoryKibibytes / KIB)} MiB, and less is free.`,
    );
  }
  const library = createRequire(import.meta.url)('@node-rs/argon2') as typeof Argon2Library;
  return library.hashRawSync(secret, {
    // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- a const enum cannot be imported lazily
    algorithm: ARGON2_ALGORITHMS[type],
    timeCost: iterations,
    memoryCost: memoryKibibytes,
    parallelism: lanes,
    outputLen: outputBytes,
    salt,
  });
}

/** Sets the iterations so that a derivation takes about `targetMs` here. */
export function tunePbkdf2(base: Omit<Pbkdf2, 'iterations'>, outputBytes: number, targetMs: number): Pbkdf2 {
  for (let iterations = MIN_PBKDF2_ITERATIONS; ; iterations *= 2) {
    const trial = { ...base, iterations };
    const elapsedMs = timeOf(trial, outputBytes);
    if (elapsedMs >= Math.min(TRIAL_MS, targetMs))
      return scale(trial, outputBytes, targetMs / elapsedMs, MIN_PBKDF2_ITERATIONS);
  }
}

/** The time goes into memory first, unless that is given, and then into iterations. */
export function tuneArgon2(
  base: Pick<Argon2, 'type' | 'lanes' | 'salt'>,
  outputBytes: number,
  targetMs: number,
  wantedKibibytes: number | undefined,
): Argon2 {
  const trialKibibytes = Math.min(wantedKibibytes ?? Infinity, Argon2Kibibytes.least);
  const trial = { ...base, iterations: MIN_ARGON2_ITERATIONS, memoryKibibytes: trialKibibytes };
  const affordableKibibytes = (trialKibibytes * targetMs) / timeOf(trial, outputBytes);
  const fitting = Math.floor(Math.min(affordableKibibytes, Argon2Kibibytes.most, availableKibibytes() / 2));
  const memoryKibibytes = wantedKibibytes ?? Math.max(Argon2Kibibytes.least, fitting);
  const factor = affordableKibibytes / memoryKibibytes;
  return scale({ ...trial, memoryKibibytes }, outputBytes, factor, MIN_ARGON2_ITERATIONS);
}

function scale<Kind extends Derivation>(
  trial: Kind,
  outputBytes: number,
  factor: number,
  least: number,
): Kind {
  const allowed = Math.min(factor, MAX_NEW_COST / costOf(trial, outputBytes));
  return { ...trial, iterations: Math.max(least, Math.floor(trial.iterations * allowed)) };
}

/** CPU time where that is less, so that a busy host does not make for a weak key. */
function timeOf(trial: Derivation, outputBytes: number): number {
  const [startMs, startUsage] = [performance.now(), process.cpuUsage()];
  derive(trial, trial.salt, outputBytes);
  const { user, system } = process.cpuUsage(startUsage);
  return Math.min(performance.now() - startMs, (user + system) / 1000 || Infinity);
}

function availableKibibytes(): number {
  return Math.min(freemem(), (process.constrainedMemory() || Infinity) - process.memoryUsage.rss()) / KIB;
}
