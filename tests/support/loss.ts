import * as tf from '@tensorflow/tfjs';
import { perTerm } from '../../core/batch.ts';
import { updateSchema } from '../../core/config/update.ts';
import { differentiate } from '../../model/runtime/autodiff.ts';
import { loadTensorFlow } from '../../model/runtime/tensorflow.ts';
import { computeLoss } from '../../trainer/loss.ts';

/** The loss, run eagerly on plain arrays: its metrics, and its gradient by the log-probs. */
export async function evaluateLoss(tokens, config = {}) {
  await loadTensorFlow();
  const { logProbs, samplerLogProbs = logProbs, referenceLogProbs, weights, onPolicy = false } = tokens;
  const column = (values, fallback) => tf.tensor1d(values ?? logProbs.map(() => fallback));
  const inputs = {
    logProbs: column(logProbs),
    samplerLogProbs: column(samplerLogProbs),
    referenceLogProbs: referenceLogProbs && column(referenceLogProbs),
    advantages: column(tokens.advantages, 1),
    samples: column(tokens.samples, 0).cast('int32'),
    weights: perTerm((term) => column(weights[term], 0)),
    onPolicy: tf.scalar(Number(onPolicy)),
  };
  const result = {};
  tf.tidy(() => {
    const { backward } = differentiate([inputs.logProbs], () => {
      const metrics = computeLoss(inputs, updateSchema.parse(config));
      for (const [name, value] of Object.entries(metrics)) result[name] = value.arraySync();
      return metrics.loss;
    });
    result.gradient = backward(tf.scalar(1))[0].arraySync();
  });
  return result;
}
