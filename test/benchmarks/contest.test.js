import test from 'ava';
import { runContest } from '../../dist/benchmarks/contest.js';
import { MissingError } from '../../dist/benchmarks/model.js';
import { selectContests } from '../../dist/benchmarks/selection.js';
import { suites } from '../../dist/benchmarks/suites/index.js';
import { run } from '../../dist/benchmarks/system/child.js';

/** `outcomes` gives each variant of each contender a rate, or an error to fail with. */
async function play(outcomes, settings = {}) {
  const measured = [];
  let runningServers = 0;
  const variantOf = ([label, outcome]) => ({
    label,
    async start() {
      runningServers++;
      return { label, outcome, stop: async () => runningServers-- };
    },
  });
  const contenders = Object.entries(outcomes).map(([name, variants]) => ({
    name,
    variants: () => Object.entries(variants).map(variantOf),
  }));
  const workload = {
    metric: 'iops',
    targets: [],
    prepare: async () => ({}),
    async measure({ label, outcome }, _disk, { isTrial }) {
      measured.push(isTrial ? `try ${label}` : label);
      if (outcome instanceof Error) throw outcome;
      return { iops: outcome };
    },
  };
  const context = {
    settings: { repeats: 2, durationSeconds: 1, ...settings },
    signal: new AbortController().signal,
  };
  const records = await runContest({ suite: {}, workload, contenders }, context, { begin() {} });
  return { measured, records, runningServers };
}

test('contenders alternate, and only the winner of a trial is repeated', async (t) => {
  const { measured } = await play({ ours: { own: 5 }, peer: { slow: 1, fast: 2 } });
  t.deepEqual(measured, ['own', 'try slow', 'try fast', 'fast', 'fast', 'own']);
});

test('with all variants asked for, each is measured in every repeat', async (t) => {
  const { measured } = await play({ peer: { slow: 1, fast: 2 } }, { allVariants: true });
  t.deepEqual(measured, ['slow', 'fast', 'slow', 'fast']);
});

test('a contender with a problem is stopped and dropped while the others go on', async (t) => {
  const { measured, records, runningServers } = await play({
    first: { broken: new Error('crashed') },
    second: { absent: new MissingError('not installed') },
    third: { sound: 1 },
  });
  t.deepEqual(measured, ['broken', 'absent', 'sound', 'sound']);
  t.deepEqual(
    records.map(({ variants }) => variants[0].problem?.status),
    ['failed', 'missing', undefined],
  );
  t.is(runningServers, 0);
});

test('an unknown name or an empty selection is refused', (t) => {
  t.throws(() => selectContests(suites, { workloads: ['randred'] }), {
    message: /no workload "randred".*randread/,
  });
  t.throws(() => selectContests(suites, { suites: ['raw'], workloads: ['idle'], contenders: ['bare'] }), {
    message: /None of/,
  });
});

test('every target names contenders that run its workload', (t) => {
  for (const { workload, contenders } of selectContests(suites, {})) {
    const names = [...contenders.map(({ name }) => name), 'best peer', undefined];
    for (const { contender, baseline } of workload.targets)
      t.true(names.includes(contender) && names.includes(baseline), workload.name);
  }
});

test('a child that outlives its timeout fails', async (t) => {
  await t.throwsAsync(run('sleep', ['60'], { timeoutMs: 50 }), { message: /did not finish/ });
});

test('a program that is not installed counts as missing', async (t) => {
  await t.throwsAsync(run('no-such-program', [], { timeoutMs: 5000 }), { instanceOf: MissingError });
});
