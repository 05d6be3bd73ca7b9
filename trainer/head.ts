/** The output head, fused with the log-prob of each target. Logits exist for one chunk of targets at a time. */
import * as tf from '@tensorflow/tfjs';
import { linear } from '../model/decoder.ts';
import { addRows, lengthOf, loop, pick, range, rawOp, rowNumbers } from '../model/runtime/ops.ts';
import { CHUNK_LOGITS } from './memory.ts';

export interface HeadResult {
  logProbs: tf.Tensor;
  entropies: tf.Tensor;
  /** Computes the logits again, and gives the gradients of `features` and `weight`. */
  backward(logProbGradient: tf.Tensor): readonly [tf.Tensor, tf.Tensor];
}

/** `features` is `[targets, hiddenSize]`, `weight` is `[vocabSize, hiddenSize]`, and `ids` is `[targets]`. */
export function head(features: tf.Tensor, weight: tf.Tensor, ids: tf.Tensor): HeadResult {
  // Kept below the stand-ins of open sizes, so that it cannot be taken for one.
  const rowsAtOnce = Math.min(2 ** 14, Math.ceil(CHUNK_LOGITS / weight.shape[0]));
  const chunkSize = tf.scalar(rowsAtOnce, 'int32');
  const chunkCount = lengthOf(ids).neg().floorDiv(chunkSize).neg();

  function chunk(index: tf.Tensor) {
    const start = index.mul(chunkSize);
    const rows = range(start, tf.minimum(start.add(chunkSize), lengthOf(ids)));
    const input = tf.gather(features, rows);
    return { rows, input, targets: tf.gather(ids, rows), logits: linear(input, weight) };
  }

  const zeros = tf.zerosLike(ids).cast('float32');
  const [logProbs, entropies] = loop(chunkCount, [zeros, zeros], (index, totals) => {
    const { rows, targets, logits } = chunk(index);
    const all = rawOp('LogSoftmax', [logits]);
    return [
      addRows(totals[0], rows, pick(all, targets)),
      addRows(totals[1], rows, all.exp().mul(all).sum(1).neg()),
    ];
  });

  const backward = (gradient: tf.Tensor) =>
    loop(chunkCount, [tf.zerosLike(features), tf.zerosLike(weight)], (index, totals) => {
      const { rows, input, targets, logits } = chunk(index);
      const targetCells = tf.stack([rowNumbers(rows), targets], 1);
      // A log-prob's gradient by the logits is one-hot minus softmax. Its factor goes on the smaller tensors.
      const factor = tf.gather(gradient, rows).neg();
      const excess = rawOp('TensorScatterSub', [logits.softmax(), targetCells, tf.onesLike(factor)]);
      const column = factor.reshape([-1, 1]);
      return [
        addRows(totals[0], rows, tf.matMul(excess, weight).mul(column)),
        totals[1].add(tf.matMul(excess, input.mul(column), true, false)),
      ];
    });

  return { logProbs, entropies, backward };
}
