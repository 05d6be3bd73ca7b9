/** The loss of one micro-batch, from its targets' log-probs. Plain tfjs; every tensor has one entry a target. */
import * as tf from '@tensorflow/tfjs';
import type { LossTerm } from '../core/batch.ts';
import type { UpdateConfig } from '../core/config/update.ts';
import { stopGradient } from '../model/runtime/autodiff.ts';

export type LossConfig = Pick<UpdateConfig, 'clip_low' | 'clip_high' | 'kl_coef' | 'off_policy'>;

export interface LossInputs {
  logProbs: tf.Tensor;
  samplerLogProbs: tf.Tensor;
  /** Absent where no token has a KL weight. */
  referenceLogProbs?: tf.Tensor;
  advantages: tf.Tensor;
  /** Each target's sample, numbered from 0. */
  samples: tf.Tensor;
  /** Already divided by each term's token count, so that micro-batches simply add up. */
  weights: Record<LossTerm, tf.Tensor>;
  /** A scalar: 1 if the current weights drew the tokens, else 0. */
  onPolicy: tf.Tensor;
}

/** Applied to a log-ratio before `exp`: capping the result instead would leave an infinite gradient. */
const MAX_LOG_RATIO = 20;

function bounded(logRatio: tf.Tensor): tf.Tensor {
  return logRatio.clipByValue(-MAX_LOG_RATIO, MAX_LOG_RATIO);
}

/** The k3 estimate of KL(p || q) from a token that p drew. */
export function klEstimate(logP: tf.Tensor, logQ: tf.Tensor): tf.Tensor {
  const logRatio = bounded(logQ.sub(logP));
  return logRatio.expm1().sub(logRatio);
}

export function computeLoss(inputs: LossInputs, config: LossConfig) {
  const { logProbs, samplerLogProbs, referenceLogProbs, weights } = inputs;
  const total = (values: tf.Tensor, term: LossTerm) => values.mul(weights[term]).sum();

  const { anchor, importance } = correct(inputs, config.off_policy);
  const ratio = bounded(logProbs.sub(anchor)).exp();
  const cost = inputs.advantages.neg();
  const plain = ratio.mul(cost);
  const clipped = ratio.clipByValue(1 - config.clip_low, 1 + config.clip_high).mul(cost);

  const policy = total(tf.maximum(plain, clipped).mul(importance), 'policy');
  const crossEntropy = total(logProbs.neg(), 'crossEntropy');
  const kl = referenceLogProbs && total(klEstimate(logProbs, referenceLogProbs), 'kl');
  const withoutKl = policy.add(crossEntropy);
  return {
    loss: kl ? withoutKl.add(kl.mul(config.kl_coef)) : withoutKl,
    'loss/policy': policy,
    'loss/cross_entropy': crossEntropy,
    ...(kl && { kl }),
    clip_fraction: total(clipped.greater(plain).cast('float32'), 'policy'),
    importance_weight: total(importance, 'policy'),
    mismatch_kl: total(klEstimate(samplerLogProbs, logProbs), 'policy'),
  };
}

/**
 * The log-probs that the ratio is taken against, and each token's importance weight. With one update a batch, the
 * trainer's log-probs before the update are the current ones, so they take no pass of their own.
 */
function correct(inputs: LossInputs, config: LossConfig['off_policy']) {
  const { samplerLogProbs, samples, onPolicy } = inputs;
  const current = stopGradient(inputs.logProbs);
  const ones = tf.onesLike(current);
  if (config.correction === 'none') return { anchor: current, importance: ones };
  if (config.correction === 'clip') {
    return { anchor: current.mul(onPolicy).add(samplerLogProbs.mul(tf.sub(1, onPolicy))), importance: ones };
  }

  const byToken = current.sub(samplerLogProbs).mul(inputs.weights.policy.notEqual(0).cast('float32'));
  const bySequence = () =>
    tf.gather(tf.unsortedSegmentSum(byToken, samples as tf.Tensor1D, samples.size), samples);
  const weight = bounded(config.level === 'token' ? byToken : bySequence()).exp();
  const truncated = weight.clipByValue(config.min_weight, config.max_weight);
  const masked = () => truncated.mul(truncated.equal(weight).cast('float32'));
  return { anchor: current, importance: config.correction === 'truncate' ? truncated : masked() };
}
