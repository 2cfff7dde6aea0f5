import { createRequire } from 'node:module';
import { isatty } from 'node:tty';
import { Option } from 'commander';
import type { pino as Pino } from 'pino';
import { createLogger, type Logger, type LogLevel } from '../config/logger.js';
import { LogStream } from './log-stream.js';
import { printable } from './output.js';

export type LogThreshold = LogLevel | 'silent';

const THRESHOLDS: LogThreshold[] = ['debug', 'info', 'warn', 'error', 'silent'];

export function logLevelOption(): Option {
  return new Option('--log-level <level>', 'the least severity to log').choices(THRESHOLDS).default('info');
}

/** Logs to stderr: JSON lines, or plain lines on a terminal. */
export function createStderrLogger(threshold: LogThreshold): Logger {
  let logger: Logger | undefined;
  return createLogger((level, fields, message) => {
    if (THRESHOLDS.indexOf(level) < THRESHOLDS.indexOf(threshold)) return;
    logger ??= loadPino();
    logger[level](fields, message);
  });
}

/** pino costs about 30 ms and 8 MiB, which a daemon with nothing to say need not pay. */
function loadPino(): Logger {
  const pino = createRequire(import.meta.url)('pino') as typeof Pino;
  const format = isatty(2) ? plainLine : (line: string) => line;
  const stream = new LogStream((dropped) => {
    logger.warn({ dropped }, 'Log lines were lost because nothing read them');
  });
  const logger = pino(
    {
      level: 'debug',
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    {
      write(line) {
        stream.write(format(line));
      },
    },
  );
  return logger;
}

function plainLine(json: string): string {
  const entry = JSON.parse(json) as { level: string; msg: string };
  const fields = Object.entries(entry)
    .filter(([key]) => !['level', 'time', 'pid', 'msg'].includes(key))
    .map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
  return printable(`${entry.level}: ${entry.msg.replaceAll('\n', '\\n')}${fields.join('')}\n`);
}
