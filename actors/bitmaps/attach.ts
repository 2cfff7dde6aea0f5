import { checkNoBypass } from '../bypass.js';
import type { Node } from '../node.js';
import type { Nodes } from '../nodes.js';
import { Bitmap, checkRoomForBitmap } from './bitmap.js';

const DefaultGranularityBytes = { least: 4096, most: 65536 } as const;

function defaultGranularityOf({ opened }: Node): number {
  const { least, most } = DefaultGranularityBytes;
  const clusterBytes = 2 ** Math.floor(Math.log2(opened.clusterSizeBytes ?? most));
  return Math.max(least, Math.min(most, clusterBytes));
}

/** A clean bitmap that does not record yet. Only inside a drain. The granularity is a power of two. */
export async function attachBitmap(
  nodes: Nodes,
  node: Node,
  name: string,
  granularityBytes = defaultGranularityOf(node),
): Promise<Bitmap> {
  checkNoBypass(node);
  checkRoomForBitmap(nodes, node, granularityBytes);
  const bitmap = new Bitmap(node, name, granularityBytes);
  await nodes.setBitmaps(node, [...node.bitmaps, bitmap]);
  return bitmap;
}

/** It leaves the image alone. */
export function detachBitmap(nodes: Nodes, bitmap: Bitmap): Promise<void> {
  const { node } = bitmap;
  return nodes.setBitmaps(
    node,
    node.bitmaps.filter((other) => other !== bitmap),
  );
}
