import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { EngineError } from '../../config/errors.js';
import { quote } from '../../config/input.js';
import type { Logger } from '../../config/logger.js';
import type { TraceOptions } from '../../config/schemas/monitoring.js';
import { readTextFile } from '../../config/text-file.js';
import {
  createTraceMemory,
  retireRecords,
  TracePoint,
  type TracePointName,
  Tracer,
  type TraceRecord,
} from '../../engine/monitoring/trace.js';

const POINTS = Object.keys(TracePoint) as TracePointName[];
/** With O_NONBLOCK, a FIFO that nobody reads loses records and holds nothing up. */
const APPEND = constants.O_WRONLY | constants.O_CREAT | constants.O_APPEND | constants.O_NONBLOCK;

/** One engine's trace: the switches, and the place that all its threads' records go. */
export class TraceLog {
  readonly memory = createTraceMemory();
  /** For the supervisor's own trace points. */
  readonly tracer = new Tracer();
  private file: FileHandle | undefined;
  private lines: string[] = [];
  private writing: Promise<void> | undefined;
  private hasFailed = false;

  constructor(private readonly log: Logger) {
    this.tracer.connect(this.memory, (records) => {
      this.write('main', records);
    });
  }

  /** Applies `--trace` options in order. The last `file` counts. */
  async configure(all: readonly TraceOptions[]): Promise<void> {
    for (const { enable, events } of all) {
      const listed = events === undefined ? [] : (await readTextFile(events)).split('\n');
      for (const line of [enable ?? '', ...listed]) this.applyPattern(line.trim());
    }
    const path = all.findLast(({ file }) => file !== undefined)?.file;
    if (path === undefined) return;
    this.file = await open(path, APPEND).catch((error: unknown) => {
      throw EngineError.from(error, `Cannot open the trace file ${path}`);
    });
  }

  /** The points that a pattern matches. A plain name must exist. */
  find(pattern: string): TracePointName[] {
    const points = POINTS.filter((point) => matches(pattern, point));
    if (points.length > 0 || /[*?]/.test(pattern)) return points;
    throw new EngineError('ENOENT', `There is no trace point ${quote(pattern)}. "-T help" lists them.`);
  }

  isOn(point: TracePointName): boolean {
    return this.tracer.isOn(TracePoint[point]);
  }

  turn(points: readonly TracePointName[], isOn: boolean): void {
    for (const point of points) Atomics.store(this.memory.switches, TracePoint[point], Number(isOn));
  }

  write(thread: string, records: readonly TraceRecord[]): void {
    if (this.file === undefined) {
      for (const { point, timeMs, fields } of records) this.log.info({ thread, timeMs, ...fields }, point);
      this.retire(records.length);
    } else {
      for (const record of records) this.lines.push(format(thread, record));
      this.writing ??= this.writeLines(this.file);
    }
  }

  async close(): Promise<void> {
    this.turn(POINTS, false);
    this.tracer.flush();
    await this.writing;
    await this.file?.close();
  }

  /** A script written for QEMU names its trace points, so an unknown one is only worth a warning, as it is there. */
  private applyPattern(line: string): void {
    if (line === '' || line.startsWith('#')) return;
    const pattern = line.replace(/^-/, '');
    const points = POINTS.filter((point) => matches(pattern, point));
    if (points.length === 0) this.log.warn({ pattern }, 'No trace point matches. "-T help" lists them.');
    this.turn(points, pattern === line);
  }

  private async writeLines(file: FileHandle): Promise<void> {
    while (this.lines.length > 0) {
      const lines = this.lines.splice(0);
      await file.appendFile(lines.join('')).catch((error: unknown) => {
        if (!this.hasFailed)
          this.log.warn({}, EngineError.from(error, 'Trace records are being lost').message);
        this.hasFailed = true;
      });
      this.retire(lines.length);
    }
    this.writing = undefined;
  }

  private retire(count: number): void {
    const dropped = retireRecords(this.memory, count);
    if (dropped > 0) this.log.warn({ dropped }, 'Trace records came faster than they could be written');
  }
}

function format(thread: string, { timeMs, point, fields }: TraceRecord): string {
  const pairs = Object.entries(fields).map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
  return `${thread}@${(timeMs / 1000).toFixed(6)}:${point}${pairs.join('')}\n`;
}

/** `*` stands for any text and `?` for one character. Unlike a regular expression, it takes no exponential time. */
function matches(pattern: string, name: string): boolean {
  let reached = [0];
  for (const character of pattern) {
    const [first] = reached;
    if (first === undefined) return false;
    reached =
      character === '*'
        ? Array.from({ length: name.length - first + 1 }, (_, index) => first + index)
        : reached.filter((at) => at < name.length && ['?', name[at]].includes(character)).map((at) => at + 1);
  }
  return reached.includes(name.length);
}
