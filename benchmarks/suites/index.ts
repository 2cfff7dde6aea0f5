import type { Suite } from '../model.js';
import { rawSuite } from './raw.js';

export const suites: Suite[] = [rawSuite];
