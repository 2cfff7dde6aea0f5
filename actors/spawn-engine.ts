import { EventEmitter } from 'node:events';
import type { EngineError } from '../config/errors.js';
import { loadConfig } from '../config/load.js';
import { createLogger, type Logger } from '../config/logger.js';
import type { CommandInput, CommandName, CommandResult } from '../config/schemas/commands/index.js';
import type { EngineConfig, ResolvedConfig } from '../config/schemas/engine.js';
import type { Disk, OpenOptions } from './disk.js';
import { PidFile } from './pid-file.js';
import { applyConfig } from './startup.js';
import { orUndo } from './steps.js';
import { type EngineEvents, Supervisor } from './supervisor.js';

export interface SpawnOptions {
  /** Without one, the engine prints nothing. */
  logger?: Logger;
  /** Aborting it closes the engine. A start that is under way finishes first, unless it waits for a chardev's client. */
  signal?: AbortSignal;
}

/** The arguments may be left out where the command needs none. */
type ArgumentsFor<Name extends CommandName> =
  Record<string, never> extends CommandInput<Name> ? [args?: CommandInput<Name>] : [args: CommandInput<Name>];

/** A running engine. It keeps the process alive until it is closed. */
export class Engine extends EventEmitter<EngineEvents> {
  private readonly supervisor: Supervisor;

  private constructor(config: ResolvedConfig, log: Logger, pidFile: PidFile | undefined) {
    super();
    this.supervisor = new Supervisor({
      log,
      poolSize: config.iothreads,
      onClosed: () => pidFile?.release(),
    });
    // Apart from the operation, so that a listener that throws cannot leave it half done.
    this.supervisor.listeners.add((name, data) => {
      queueMicrotask(() => (this as EventEmitter).emit(name, data));
    });
  }

  static async start(config: ResolvedConfig, log: Logger, signal?: AbortSignal): Promise<Engine> {
    const pidFile = config.pidfile === undefined ? undefined : PidFile.acquire(config.pidfile);
    const engine = new Engine(config, log, pidFile);
    const { supervisor } = engine;
    await orUndo(
      async () => {
        const started = supervisor.exclusively(async () => {
          await applyConfig(supervisor, config);
          if (!supervisor.stopping.aborted) pidFile?.publish();
        });
        const close = (): void => void supervisor.close().catch(() => undefined);
        if (signal?.aborted === true) close();
        signal?.addEventListener('abort', close, { signal: supervisor.stopping });
        await started;
      },
      () => supervisor.close(),
    );
    return engine;
  }

  /** Resolves once the engine has stopped: with nothing after a clean `close`, otherwise with the fault. */
  get closed(): Promise<EngineError | undefined> {
    return this.supervisor.closed;
  }

  /** Opens a node by its name, or by the id of an export of it. */
  open(name: string, options: OpenOptions = {}): Promise<Disk> {
    return this.supervisor.openDisk(name, options);
  }

  /** Runs a QMP command. */
  execute<Name extends CommandName>(name: Name, ...[args]: ArgumentsFor<Name>): Promise<CommandResult<Name>> {
    return this.supervisor.exclusively(async () => {
      const { runCommand } = await import('./commands/index.js');
      return (await runCommand(this.supervisor, name, args ?? {})) as CommandResult<Name>;
    });
  }

  /** Finishes requests in flight, flushes, unmounts and unlocks. It rejects if a flush failed, but still stops. */
  close(): Promise<void> {
    return this.supervisor.close();
  }
}

/** Starts an engine from a configuration, or the path of a YAML file, and resolves once every export serves. */
export async function spawnEngine(
  config: EngineConfig | string = {},
  options: SpawnOptions = {},
): Promise<Engine> {
  return Engine.start(
    await loadConfig(config),
    options.logger ?? createLogger(() => undefined),
    options.signal,
  );
}
