import type { ImageFile } from '../../block/image-file.js';
import { type Header, readHeader } from './header.js';
import { readReplay, type Replay } from './log-reader.js';
import { type Metadata, readMetadata } from './metadata.js';
import { replayedFile } from './replay.js';

export interface Image {
  header: Header;
  /** Set if the log is in use. */
  replay: Replay | undefined;
  /** The file as it is once the log is replayed. */
  view: ImageFile;
  metadata: Metadata;
}

/** Reads all but the table of blocks, and changes nothing. */
export async function readImage(file: ImageFile): Promise<Image> {
  const header = await readHeader(file);
  const replay = await readReplay(file, header);
  const view = replay === undefined ? file : replayedFile(file, replay);
  return { header, replay, view, metadata: await readMetadata(view, header) };
}
