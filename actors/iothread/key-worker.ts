// The entry point of the thread that derives keys.
import { runKeyTask } from '../../engine/crypto/luks/key-tasks.js';
import { poolEntry } from './pool-entry.js';

export default poolEntry(runKeyTask);
