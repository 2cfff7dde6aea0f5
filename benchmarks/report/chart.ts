import { type EChartsOption, type SeriesOption, type TitleComponentOption, init } from 'echarts';
import { metrics } from '../metrics.js';
import {
  formatConditions,
  formatContender,
  formatGoal,
  formatNumber,
  formatOutcome,
  formatSpread,
} from './format.js';
import type { Report, WorkloadResult } from './results.js';

const panelPixels = { width: 680, labels: 200, values: 200, row: 24, line: 15, title: 26, gap: 26 };
const headerHeightPixels = 96;
const colors = { ours: '#2b6cb0', peer: '#dd6b20', other: '#a0aec0', text: '#1a202c', missed: '#c53030' };

interface Panel {
  workload: WorkloadResult;
  leftPixels: number;
  topPixels: number;
}

/** One panel of bars for each workload, each on its own scale, since their rates differ a hundredfold. */
export function renderChart(report: Report): string {
  const columns = report.workloads.length > 1 ? 2 : 1;
  const { panels, heightPixels } = layOut(report.workloads, columns);
  const chart = init(null, null, {
    renderer: 'svg',
    ssr: true,
    width: columns * panelPixels.width,
    height: heightPixels,
  });
  try {
    chart.setOption(chartOption(report, panels));
    return chart.renderToSVGString();
  } finally {
    chart.dispose();
  }
}

function layOut(workloads: WorkloadResult[], columns: number): { panels: Panel[]; heightPixels: number } {
  const panels: Panel[] = [];
  let topPixels = headerHeightPixels;
  for (let first = 0; first < workloads.length; first += columns) {
    const row = workloads.slice(first, first + columns);
    panels.push(
      ...row.map((workload, column) => ({ workload, leftPixels: column * panelPixels.width, topPixels })),
    );
    topPixels +=
      panelPixels.gap + Math.max(...row.map((workload) => captionPixels(workload) + barsPixels(workload)));
  }
  return { panels, heightPixels: topPixels };
}

function captionPixels({ targets }: WorkloadResult): number {
  return panelPixels.title + (1 + targets.length) * panelPixels.line;
}

function barsPixels({ contenders }: WorkloadResult): number {
  return contenders.length * panelPixels.row;
}

function chartOption(report: Report, panels: Panel[]): EChartsOption {
  const text = `block-engine benchmark${report.interrupted ? ' (interrupted)' : ''}`;
  return {
    animation: false,
    backgroundColor: '#ffffff',
    title: [
      { text, subtext: formatConditions(report).join('\n'), left: 10, top: 6 },
      ...panels.flatMap(captions),
    ],
    grid: panels.map(({ workload, leftPixels, topPixels }) => ({
      left: leftPixels + panelPixels.labels,
      top: topPixels + captionPixels(workload),
      width: panelPixels.width - panelPixels.labels - panelPixels.values,
      height: barsPixels(workload),
      outerBoundsMode: 'none',
    })),
    xAxis: panels.map((_, gridIndex) => ({ gridIndex, type: 'value', show: false, min: 0, max: 'dataMax' })),
    yAxis: panels.map(({ workload }, gridIndex) => ({
      gridIndex,
      type: 'category',
      inverse: true,
      data: workload.contenders.map(formatContender),
      axisLabel: { color: colors.text, interval: 0 },
    })),
    series: panels.flatMap(({ workload }, index) => [bars(workload, index), ...whiskers(workload, index)]),
  };
}

function captions({ workload, leftPixels, topPixels }: Panel): TitleComponentOption[] {
  const { title, better } = metrics[workload.metric];
  const left = leftPixels + 10;
  const lines = [
    { text: `${title}, ${better} is better`, color: colors.text },
    ...workload.targets.map((target) => ({
      text: `${target.contender}: ${formatGoal(target)}: ${target.verdict} (${formatOutcome(target)})`,
      color: target.verdict === 'MISSED' ? colors.missed : colors.text,
    })),
  ];
  return [
    {
      text: `${workload.suite}: ${workload.title}`,
      left,
      top: topPixels,
      textStyle: { fontSize: 14, color: colors.text },
    },
    ...lines.map(({ text, color }, line) => ({
      text,
      left,
      top: topPixels + 19 + line * panelPixels.line,
      textStyle: { fontSize: 11, fontWeight: 'normal' as const, color },
    })),
  ];
}

function bars({ contenders, metric, peer }: WorkloadResult, axisIndex: number): SeriesOption {
  const data = contenders.map(({ name, variant, figures }) => {
    const ownColor = variant === 'engine' ? colors.ours : colors.other;
    return { value: figures[metric]?.median, itemStyle: { color: name === peer ? colors.peer : ownColor } };
  });
  return { type: 'bar', xAxisIndex: axisIndex, yAxisIndex: axisIndex, barWidth: 16, data };
}

/** A line from minimum to maximum. The label hangs on its far end, so that the two never overlap. */
function whiskers({ contenders, metric, peer }: WorkloadResult, axisIndex: number): SeriesOption[] {
  return contenders.map(({ name, status, figures, ratioToPeer }, row) => {
    const spread = figures[metric];
    const ratio = ratioToPeer === undefined || name === peer ? '' : `, ${formatNumber(ratioToPeer)}×`;
    const text = spread === undefined ? status : formatSpread(spread) + ratio;
    return {
      type: 'line',
      xAxisIndex: axisIndex,
      yAxisIndex: axisIndex,
      clip: false,
      showAllSymbol: true,
      symbol: 'rect',
      symbolSize: [1, 8],
      color: colors.text,
      lineStyle: { width: 1 },
      data: [
        { value: [spread?.min ?? 0, row] },
        {
          value: [spread?.max ?? 0, row],
          label: { show: true, position: 'right', color: colors.text, formatter: () => text },
        },
      ],
    };
  });
}
