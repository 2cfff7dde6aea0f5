import { EngineError } from '../../config/errors.js';
import type { bitmapActions } from '../../config/schemas/commands/bitmaps.js';
import type { ActionData } from '../../config/schemas/commands/transaction.js';
import type { DirtyBits } from '../../engine/block/bitmaps/dirty-bits.js';
import { editorOf } from '../images/editor.js';
import type { Node } from '../node.js';
import { orUndo } from '../steps.js';
import type { Action, Planner } from '../transaction/action.js';
import { attachBitmap, detachBitmap } from './attach.js';
import { type Bitmap, findBitmap, getBitmap } from './bitmap.js';
import { STORING } from './persistence.js';

// Bitmaps are looked up in `apply`, since an earlier action may add or remove them.

async function addToImage({ node, name, bits, persistent }: Bitmap): Promise<void> {
  if (persistent) await editorOf(node, STORING).call('addBitmap', name, bits.granularityBytes);
}

async function removeFromImage({ node, name, persistent }: Bitmap): Promise<void> {
  if (persistent) await editorOf(node, STORING).call('removeBitmap', name);
}

function switchTo(recording: boolean): Planner<ActionData<'block-dirty-bitmap-enable'>> {
  return ({ supervisor }, data) => {
    const node = supervisor.nodes.get(data.node);
    let bitmap: Bitmap;
    let wasRecording: boolean;
    return {
      nodes: [node],
      apply() {
        bitmap = getBitmap(node, data.name);
        bitmap.check('read');
        wasRecording = bitmap.bits.recording;
        bitmap.bits.recording = recording;
      },
      undo() {
        bitmap.bits.recording = wasRecording;
      },
    };
  };
}

/** `change` must change nothing if it throws. */
function changeBits(node: Node, name: string, others: Node[], change: (bits: DirtyBits) => void): Action {
  let bits: DirtyBits;
  let before: DirtyBits;
  return {
    nodes: [node, ...others],
    apply() {
      const bitmap = getBitmap(node, name);
      bitmap.check('change');
      bits = bitmap.bits;
      before = bits.copy();
      change(bits);
    },
    undo() {
      bits.clear();
      bits.merge(before, node.size);
    },
  };
}

export const bitmapPlanners: { [Type in keyof typeof bitmapActions]: Planner<ActionData<Type>> } = {
  'block-dirty-bitmap-add'({ supervisor: { nodes } }, { name, granularity, persistent, disabled, ...data }) {
    const node = nodes.get(data.node);
    let bitmap: Bitmap;
    return {
      nodes: [node],
      async apply() {
        const namesake = findBitmap(node, name);
        if (namesake !== undefined) throw new EngineError('EEXIST', `${namesake.label} already exists.`);
        bitmap = await attachBitmap(nodes, node, name, granularity);
        bitmap.bits.recording = !disabled;
        bitmap.persistent = persistent;
        await orUndo(
          () => addToImage(bitmap),
          () => detachBitmap(nodes, bitmap),
        );
      },
      async undo() {
        await detachBitmap(nodes, bitmap);
        await removeFromImage(bitmap);
      },
    };
  },

  'block-dirty-bitmap-remove'({ supervisor: { nodes } }, data) {
    const node = nodes.get(data.node);
    let bitmap: Bitmap;
    let before: readonly Bitmap[];
    return {
      nodes: [node],
      async apply() {
        before = node.bitmaps;
        bitmap = getBitmap(node, data.name);
        bitmap.check('remove');
        await removeFromImage(bitmap);
        await detachBitmap(nodes, bitmap);
      },
      // While an image is writable, its bitmaps' bits are in memory alone, so none were lost.
      async undo() {
        await nodes.setBitmaps(node, before);
        await addToImage(bitmap);
      },
    };
  },

  'block-dirty-bitmap-enable': switchTo(true),

  'block-dirty-bitmap-disable': switchTo(false),

  'block-dirty-bitmap-clear': ({ supervisor: { nodes } }, { node, name }) =>
    changeBits(nodes.get(node), name, [], (bits) => {
      bits.clear();
    }),

  'block-dirty-bitmap-merge'({ supervisor: { nodes } }, data) {
    const node = nodes.get(data.node);
    const references = data.bitmaps.map((source) =>
      typeof source === 'string' ? { node, name: source } : { ...source, node: nodes.get(source.node) },
    );
    const others = references.map((reference) => reference.node);
    return changeBits(node, data.target, others, (bits) => {
      const sources = references.map((reference) => getBitmap(reference.node, reference.name));
      for (const source of sources) {
        source.check('read');
        if (source.node.size === node.size) continue;
        throw new EngineError(
          'EINVAL',
          `${source.label} covers ${source.node.size} bytes, so it cannot be merged into one of ${node.size}.`,
        );
      }
      for (const source of sources) bits.merge(source.bits, node.size);
    });
  },
};
