import type { Architecture } from './architecture.ts';

const DEFAULT_CACHE_BYTES = 2 * 2 ** 30;
/** Each cached token also takes memory on the host, which for a tiny model would be the larger part. */
const MAX_DEFAULT_CACHE_TOKENS = 2 ** 17;

export function cacheBytesPerToken(
  { layers, kvHeads, headSize }: Architecture,
  type: 'float32' | 'bfloat16',
): number {
  return 2 * layers * kvHeads * headSize * (type === 'float32' ? 4 : 2);
}

export function defaultCacheTokens(architecture: Architecture, type: 'float32' | 'bfloat16'): number {
  return Math.min(
    MAX_DEFAULT_CACHE_TOKENS,
    Math.floor(DEFAULT_CACHE_BYTES / cacheBytesPerToken(architecture, type)),
  );
}
