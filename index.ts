export type { Disk, OpenOptions } from './actors/disk.js';
export type { BlockExportInfo } from './actors/exports.js';
export { type Engine, spawnEngine, type SpawnOptions } from './actors/spawn-engine.js';
export type { EngineEvents } from './actors/supervisor.js';
export { EngineError, type ErrorCode, type QmpErrorClass } from './config/errors.js';
export type { Logger } from './config/logger.js';
export type { BlockdevOptions } from './config/schemas/blockdev.js';
export type { CommandInput, CommandName, CommandResult } from './config/schemas/commands/index.js';
export type { EngineConfig } from './config/schemas/engine.js';
