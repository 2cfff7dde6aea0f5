import test from 'ava';
import { renderChart } from '../../dist/benchmarks/report/chart.js';
import { summarize } from '../../dist/benchmarks/report/results.js';
import { renderTable } from '../../dist/benchmarks/report/table.js';

const twice = { contender: 'ours', metric: 'iops', baseline: 'peer', relation: '≥', bound: 2 };
const variant = (label, rates, problem) => ({ label, samples: rates.map((iops) => ({ iops })), problem });
const contender = (name, ...variants) => ({ name, variants });
const steady = (name, rate) => contender(name, variant('plain', [rate]));

function resultOf(records, workload = {}) {
  const suite = { name: 'suite', peers: ['peer', 'rival'] };
  return summarize(
    { suite, workload: { name: 'load', title: 'Load', metric: 'iops', targets: [twice], ...workload } },
    records,
  );
}

function reportOf(result, cpuModel = 'processor') {
  return {
    machine: { usableCpus: 2, cpuModel, kernel: '6', scratchFileSystem: 'ext4' },
    versions: { fio: '3' },
    settings: { repeats: 3, durationSeconds: 2, imageSizeBytes: 2 ** 30 },
    workloads: [result],
  };
}

test("the ratio is against the peer's variant with the best median, and the table names it", (t) => {
  const peer = contender('peer', variant('erratic', [10, 10, 900]), variant('solid', [90, 100, 110]));
  const result = resultOf([steady('ours', 200), peer]);
  t.like(result.targets[0], { verdict: 'met', value: 2 });
  t.regex(renderTable(reportOf(result)), /peer \(solid\) +\| 100 \(90–110\)/);
});

test('a near miss is a miss and is not rounded up to its target', (t) => {
  const report = reportOf(resultOf([steady('ours', 1999), steady('peer', 1000)]));
  t.regex(renderTable(report), /1\.99× +\| MISSED/);
  t.regex(renderChart(report), /MISSED \(1\.99×\)/);
});

test('a target against the best peer uses the faster of two', (t) => {
  const records = [steady('ours', 300), steady('peer', 100), steady('rival', 200)];
  t.like(resultOf(records, { targets: [{ ...twice, baseline: 'best peer' }] }).targets[0], {
    verdict: 'MISSED',
    value: 1.5,
  });
});

test('where lower is better, the shorter time has the higher ratio and meets an upper bound', (t) => {
  const timed = (name, readyMs) => contender(name, { label: '', samples: [{ readyMs }] });
  const targets = ['ours', 'peer'].map((name) => ({
    contender: name,
    metric: 'readyMs',
    relation: '<',
    bound: 500,
  }));
  const result = resultOf([timed('ours', 250), timed('peer', 500)], { metric: 'readyMs', targets });
  t.is(result.contenders[0].ratioToPeer, 2);
  t.deepEqual(
    result.targets.map(({ verdict }) => verdict),
    ['met', 'MISSED'],
  );
});

test('a missing peer is shown with its reason and leaves the target unjudged', (t) => {
  const peer = contender('peer', variant('plain', [], { status: 'missing', reason: 'not installed' }));
  const result = resultOf([steady('ours', 200), peer]);
  t.like(result.targets[0], { verdict: 'not measured', reason: 'peer missing' });
  t.regex(renderTable(reportOf(result)), /peer missing: not installed/);
  t.regex(renderChart(reportOf(result)), />missing</);
});

test('a contender that fails in one repeat has no figures', (t) => {
  const ours = contender('ours', variant('plain', [900, 900], { status: 'failed', reason: 'crashed' }));
  const result = resultOf([ours, steady('peer', 100)]);
  t.is(result.contenders[0].status, 'failed');
  t.deepEqual(result.contenders[0].figures, {});
  t.is(result.targets[0].verdict, 'not measured');
});

test('a failed variant is noted while another stands for its contender', (t) => {
  const peer = contender(
    'peer',
    variant('fragile', [], { status: 'failed', reason: 'crashed' }),
    variant('solid', [100]),
  );
  const table = renderTable(reportOf(resultOf([peer])));
  t.regex(table, /peer \(solid\) +\| 100/);
  t.regex(table, /peer \(fragile\) failed: crashed/);
});

test('outside text stays text in the table and the chart', (t) => {
  const text = '<b>a|b</b> & {c}\n\x1b[2J';
  const report = reportOf(
    resultOf([contender('ours', variant('plain', [], { status: 'failed', reason: text }))]),
    '<b>&',
  );
  t.true(renderTable(report).includes(String.raw`ours failed: \<b>a\|b\</b> \& {c} \[2J`));
  t.true(renderChart(report).includes('&lt;b&gt;&amp;'));
});
