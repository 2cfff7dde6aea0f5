import { SingleBar } from 'cli-progress';

export interface Progress {
  /** Says that the next step starts, and so that the one before has ended. */
  begin(step: string): void;
  stop(): void;
}

/** A bar on a terminal, and one line for each step anywhere else. */
export function showProgress(totalSteps: number, stream: NodeJS.WriteStream): Progress {
  let begunSteps = 0;
  if (!stream.isTTY) {
    return {
      begin: (step) => void stream.write(`[${++begunSteps}/${totalSteps}] ${step}\n`),
      stop: () => undefined,
    };
  }
  const bar = new SingleBar({
    stream,
    format: '[{bar}] {value}/{total} {duration_formatted} {step}',
    barsize: 24,
    fps: 2,
    clearOnComplete: true,
    linewrap: true,
  });
  bar.start(totalSteps, 0, { step: 'preparing' });
  return {
    begin: (step) => {
      bar.update(begunSteps++, { step });
    },
    stop: () => {
      bar.stop();
    },
  };
}
