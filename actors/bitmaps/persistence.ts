// A writable image marks its bitmaps as in use by itself. Only `storeBitmaps` takes the mark away again, so whatever
// goes wrong in between leaves them inconsistent, and never wrong.
import { EngineError } from '../../config/errors.js';
import type { Logger } from '../../config/logger.js';
import type { BitmapRecord } from '../../engine/block/image-editor.js';
import { editorOf } from '../images/editor.js';
import type { Node } from '../node.js';
import type { Nodes } from '../nodes.js';
import { Bitmap, checkRoomForBitmap, findBitmap } from './bitmap.js';

export const STORING = 'store bitmaps';

/**
 * For a node that has just been opened, when no other process can have changed its image since it was last open, or
 * else with `afresh`. Bitmaps in memory keep their identity, since exports and jobs hold them.
 */
export async function loadBitmaps(nodes: Nodes, node: Node, afresh: boolean, log: Logger): Promise<void> {
  const report = (error: unknown): void => {
    log.warn({ node: node.name }, EngineError.from(error, 'A bitmap cannot be loaded').message);
  };
  const records = await editorOf(node, STORING)
    .call('listBitmaps')
    .catch((error: unknown) => {
      report(error);
      return [];
    });
  const isStored = ({ name, bits }: Bitmap): boolean =>
    records.some((record) => record.name === name && record.granularityBytes === bits.granularityBytes);
  if (afresh) node.bitmaps = node.bitmaps.filter((bitmap) => !bitmap.persistent || isStored(bitmap));
  try {
    for (const record of records) {
      let bitmap = findBitmap(node, record.name);
      if (bitmap === undefined) {
        checkRoomForBitmap(nodes, node);
        bitmap = new Bitmap(node, record.name, record.granularityBytes);
        await load(nodes, bitmap, record).catch(report);
        node.bitmaps = [...node.bitmaps, bitmap];
      } else if (afresh && bitmap.persistent) {
        await load(nodes, bitmap, record).catch(report);
      }
    }
  } catch (error) {
    report(error);
  }
  await nodes.setBitmaps(node, node.bitmaps);
}

/** A failure leaves the bitmap inconsistent. */
async function load(nodes: Nodes, bitmap: Bitmap, record: BitmapRecord): Promise<void> {
  const { node, bits } = bitmap;
  bitmap.persistent = true;
  bitmap.inconsistent = true;
  bits.recording = false;
  bits.clear();
  if (record.inconsistent) return;
  checkRoomForBitmap(nodes, node, record.granularityBytes);
  await editorOf(node, STORING).call('loadBitmap', record.name, bits.memory);
  bitmap.inconsistent = false;
  bits.recording = record.recording;
}

/** For a node that is about to be closed. A failure is only logged: the disk itself is whole. */
export async function storeBitmaps(node: Node, log: Logger): Promise<void> {
  const kept = node.bitmaps.filter(({ persistent, inconsistent }) => persistent && !inconsistent);
  if (kept.length === 0 || node.opened.readOnly || !node.opened.editable) return;
  try {
    const memories = new Map(kept.map(({ name, wholeBits }) => [name, wholeBits.memory]));
    await editorOf(node, STORING).call('storeBitmaps', memories);
  } catch (error) {
    const { message } = EngineError.from(error, 'The bitmaps could not be saved, and stay marked as in use');
    log.error({ node: node.name }, message);
  }
}
