/** Drawing tokens on the device. Randomness comes in as numbers, so a draw depends only on its seed and position. */
import * as tf from '@tensorflow/tfjs';
import { pick, rawOpOutputs } from '../../../model/runtime/ops.ts';

/** For each row, the column where the running sum of `weights` passes the share `uniforms` of their total. */
function invert(weights: tf.Tensor, uniforms: tf.Tensor): tf.Tensor {
  const sums = weights.cumsum(1);
  const thresholds = sums.max(1, true).mul(uniforms.reshape([-1, 1]));
  return sums.less(thresholds).cast('float32').sum(1).cast('int32');
}

/**
 * Draws from the whole of `logProbs`, `[draws, vocabSize]`: first a bucket of ids, then an id within it. Two short
 * running sums are faster than one over the vocabulary, and do not round its rare tokens away.
 */
export function drawFromAll(logProbs: tf.Tensor, [first, second]: [tf.Tensor, tf.Tensor]): tf.Tensor {
  const [draws, vocabSize] = logProbs.shape as [number, number];
  let bucketSize = Math.floor(Math.sqrt(vocabSize));
  while (vocabSize % bucketSize !== 0) bucketSize--;
  const buckets = logProbs.exp().reshape([draws, -1, bucketSize]);
  const bucket = invert(buckets.sum(2), first);
  return bucket.mul(tf.scalar(bucketSize, 'int32')).add(invert(pick(buckets, bucket), second));
}

/** Draws from each row's `topK` likeliest ids, and of those from the fewest that hold `topP` of their mass. */
export function drawFromTop(
  logProbs: tf.Tensor,
  uniforms: tf.Tensor,
  { topK, topP, largestTopK }: Record<'topK' | 'topP' | 'largestTopK', tf.Tensor>,
): tf.Tensor {
  const [sorted, ids] = rawOpOutputs('TopKV2', [logProbs, largestTopK]) as [tf.Tensor, tf.Tensor];
  const ranks = tf.onesLike(sorted).cumsum(1, true);
  const weights = sorted.exp().mul(ranks.less(topK.cast('float32').reshape([-1, 1])).cast('float32'));
  const inNucleus = weights.cumsum(1, true).less(weights.sum(1, true).mul(topP.reshape([-1, 1])));
  return pick(ids, invert(weights.mul(inNucleus.cast('float32')), uniforms));
}
