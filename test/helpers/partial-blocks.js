/**
 * Changes random runs of a block's sectors in `model`, and returns whether each sector is among them.
 * The runs end at multiples of `endUnit` sectors.
 */
export function scatter(random, model, start, length, sectorBytes, endUnit = 1) {
  const present = [];
  for (let isPresent = random.below(2) === 0; present.length * sectorBytes < length; isPresent = !isPresent) {
    present.push(...Array(1 + random.below(random.pick([3, 40]))).fill(isPresent));
    while (isPresent && present.length % endUnit !== 0) present.push(true);
  }
  present.length = length / sectorBytes;
  for (const [sector, isPresent] of present.entries())
    if (isPresent) random.bytes(sectorBytes).copy(model, start + sector * sectorBytes);
  return present;
}

/** A block as it is stored: the sectors that are not present hold rubbish. */
export function storedBlock(model, start, present, sectorBytes) {
  const block = Buffer.alloc(present.length * sectorBytes, 0xee);
  for (const [sector, isPresent] of present.entries()) {
    const at = sector * sectorBytes;
    if (isPresent) model.copy(block, at, start + at, start + at + sectorBytes);
  }
  return block;
}
