import { whileDrained } from '../attachment.js';
import type { Node, Nodes } from '../nodes.js';
import { Bitmap, checkRoomForBitmap } from './bitmap.js';

const DefaultGranularityBytes = { least: 4096, most: 65536 } as const;

export function defaultGranularityOf({ opened }: Node): number {
  const { least, most } = DefaultGranularityBytes;
  const clusterBytes = 2 ** Math.floor(Math.log2(opened.clusterSizeBytes ?? most));
  return Math.max(least, Math.min(most, clusterBytes));
}

/** A clean bitmap that records every write that ends from now on. The granularity is a power of two. */
export async function attachBitmap(
  nodes: Nodes,
  node: Node,
  granularityBytes = defaultGranularityOf(node),
  name?: string,
): Promise<Bitmap> {
  checkRoomForBitmap(node, granularityBytes);
  const bitmap = new Bitmap(node, name, granularityBytes);
  bitmap.bits.recording = true;
  // A write that began while the node had no bitmap would not look for one when it ends.
  await whileDrained([node], () => nodes.setBitmaps(node, [...node.bitmaps, bitmap]));
  return bitmap;
}

/** Needs no drain, and leaves the image alone. The node may be closed already. */
export async function detachBitmap(nodes: Nodes, bitmap: Bitmap): Promise<void> {
  const { node } = bitmap;
  if (nodes.find(node.name) !== node) return;
  await nodes.setBitmaps(
    node,
    node.bitmaps.filter((other) => other !== bitmap),
  );
}
