// The entry point of a thread that compresses and expands.
import { runCodecTask } from '../../engine/codecs.js';
import { poolEntry } from './pool-entry.js';

export default poolEntry(runCodecTask);
