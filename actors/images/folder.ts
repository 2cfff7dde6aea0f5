import { stat } from 'node:fs/promises';

/** Whether a name that the user gave stands for a folder to show as a FAT disk. */
export async function isFolderImage(filename: string, format: string | undefined): Promise<boolean> {
  if (format !== undefined) return format === 'vvfat';
  return (await stat(filename).catch(() => undefined))?.isDirectory() === true;
}
