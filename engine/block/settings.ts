import { EngineError } from '../../config/errors.js';
import type { BlockdevOptions } from '../../config/schemas/blockdev.js';

/** The options that every driver has, with defaults and inheritance applied. */
export interface NodeSettings {
  readOnly: boolean;
  autoReadOnly: boolean;
  forceShare: boolean;
  direct: boolean;
  noFlush: boolean;
  unmap: boolean;
  detectZeroes: 'off' | 'on' | 'unmap';
  /** Another process may own the image for now. */
  inactive?: boolean | undefined;
  /** Nobody named the driver: it was chosen by the file's contents. */
  formatDetected?: boolean | undefined;
}

/** `parent` is given for an inline child. */
export function resolveSettings(options: BlockdevOptions, parent?: NodeSettings): NodeSettings {
  const settings: NodeSettings = {
    readOnly: options['read-only'] ?? parent?.readOnly ?? false,
    autoReadOnly: options['auto-read-only'] ?? parent?.autoReadOnly ?? false,
    forceShare: options['force-share'] ?? parent?.forceShare ?? false,
    direct: options.cache?.direct ?? parent?.direct ?? false,
    noFlush: options.cache?.['no-flush'] ?? parent?.noFlush ?? false,
    // The parent has already dropped the discards that it should, so a child passes on what reaches it.
    unmap: options.discard === undefined ? parent !== undefined : options.discard === 'unmap',
    detectZeroes: options['detect-zeroes'] ?? 'off',
    inactive: !(options.active ?? parent?.inactive !== true),
  };
  if (settings.forceShare && !settings.readOnly) {
    throw new EngineError('EINVAL', 'force-share=on can only be used with read-only=on.');
  }
  if (settings.detectZeroes === 'unmap' && !settings.unmap) {
    throw new EngineError('EINVAL', 'detect-zeroes=unmap can only be used with discard=unmap.');
  }
  return settings;
}

/** What a driver is given. To it, an inactive node is one that only reads, and lets others write. */
export function effectiveSettings(settings: NodeSettings): NodeSettings {
  return settings.inactive === true ? { ...settings, readOnly: true, forceShare: true } : settings;
}

/** What a child inherits. A backing image is read-only unless its own options say otherwise. */
export function settingsForChild(role: string, settings: NodeSettings): NodeSettings {
  return role === 'backing' ? { ...settings, readOnly: true } : settings;
}
