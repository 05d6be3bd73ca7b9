import type { UpdateConfig } from '../core/config/update.ts';
import type { Architecture } from '../model/architecture.ts';

/** With `recompute: auto`, a pass whose activations would take more than this recomputes them. */
const KEPT_ACTIVATION_BYTES = 4 * 2 ** 30;

/** What one layer keeps of one token for its backward pass. */
function layerBytesPerToken({
  hiddenSize,
  intermediateSize,
  heads,
  kvHeads,
  headSize,
}: Architecture): number {
  return 4 * (4 * hiddenSize + 3 * intermediateSize + 3 * (heads + kvHeads) * headSize);
}

export function shouldRecompute(
  architecture: Architecture,
  { recompute }: UpdateConfig,
  tokens: number,
): boolean {
  if (recompute !== 'auto') return recompute === 'always';
  return tokens * architecture.layers * layerBytesPerToken(architecture) > KEPT_ACTIVATION_BYTES;
}
