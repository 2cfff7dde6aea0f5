import { SingleBar } from 'cli-progress';

const INTERVAL_MS = 100;

/** Shows how far `work` is: as a bar on a terminal, and elsewhere in qemu-img's form, which programs parse. */
export async function withProgress(fraction: () => number, work: Promise<void>): Promise<void> {
  const stream = process.stdout;
  const format = '[{bar}] {percentage}%  {duration_formatted}, {eta_formatted} left';
  const bar = stream.isTTY ? new SingleBar({ stream, format, linewrap: true, etaBuffer: 100 }) : undefined;
  let shown = '';
  const show = (): void => {
    const percent = 100 * fraction();
    const line = `    (${percent.toFixed(2)}/100%)\r`;
    if (bar !== undefined) bar.update(percent);
    else if (line !== shown) stream.write((shown = line));
  };
  // A reader that went away must not end the work.
  stream.on('error', () => undefined);
  bar?.start(100, 0);
  show();
  const timer = setInterval(show, INTERVAL_MS);
  try {
    await work;
  } finally {
    clearInterval(timer);
    show();
    if (bar !== undefined) bar.stop();
    else stream.write('\n');
  }
}
