import assert from 'node:assert/strict';
import { test } from 'node:test';
import { learningRate } from '../../trainer/schedule.ts';
import { evaluateLoss } from '../support/loss.ts';
import { assertClose } from '../support/tiny-model.ts';

/** Tokens whose probability is `ratios` times the sampler's, each with weight 1. */
function withRatios(ratios, rest = {}) {
  return {
    logProbs: ratios.map((ratio) => Math.log(ratio) - 3),
    samplerLogProbs: ratios.map(() => -3),
    weights: { policy: ratios.map(() => 1) },
    ...rest,
  };
}

test('clipping stops the gradient only where the ratio has moved the way the advantage points', async () => {
  const tokens = withRatios([1.5, 0.5, 1.5, 0.5, 1.25], { advantages: [1, 1, -1, -1, 2] });
  const { loss, gradient, clip_fraction } = await evaluateLoss(tokens, { clip_high: 0.28 });
  assertClose(loss, -1.28 - 0.5 + 1.5 + 0.8 - 2.5, 1e-5);
  assertClose(gradient, [0, -0.5, 1.5, 0, -2.5], 1e-5);
  assert.equal(clip_fraction, 2);
});

test("an on-policy batch has a ratio of exactly 1, and still reports the sampler's mismatch", async () => {
  const { gradient, mismatch_kl } = await evaluateLoss(withRatios([2], { onPolicy: true }));
  assert.deepEqual(gradient, [-1]);
  assertClose(mismatch_kl, 2 - Math.log(2) - 1, 1e-6);
});

for (const [offPolicy, weights] of [
  [{ correction: 'none' }, [1, 1, 1, 1]],
  [{ correction: 'truncate', min_weight: 0.5 }, [2, 0.5, 1.5, 1.5]],
  [{ correction: 'mask', min_weight: 0.5 }, [0, 0, 1.5, 1.5]],
  [{ correction: 'truncate', level: 'sequence' }, [0.75, 0.75, 2, 2]],
  [{ correction: 'mask', level: 'sequence' }, [0.75, 0.75, 0, 0]],
]) {
  test(`importance weights under ${JSON.stringify(offPolicy)}`, async () => {
    const tokens = withRatios([3, 0.25, 1.5, 1.5], { samples: [0, 0, 1, 1] });
    const { gradient } = await evaluateLoss(tokens, { off_policy: offPolicy });
    assertClose(
      gradient,
      weights.map((weight) => -weight),
      1e-5,
    );
  });
}

test('the KL term is k3, and stays finite with its gradient at a log-prob of -100', async () => {
  const tokens = (logProb) => ({ logProbs: [logProb], referenceLogProbs: [0], weights: { kl: [1] } });
  const near = await evaluateLoss(tokens(-1), { kl_coef: 0.5 });
  assertClose([near.kl, near.loss, ...near.gradient], [Math.E - 2, (Math.E - 2) / 2, (1 - Math.E) / 2], 1e-6);
  const far = await evaluateLoss(tokens(-100), { kl_coef: 0.5 });
  assert.ok([far.loss, ...far.gradient].every(Number.isFinite));
});

test('cross-entropy is the weighted negative log-prob', async () => {
  const { loss, gradient } = await evaluateLoss({
    logProbs: [-1, -3],
    weights: { crossEntropy: [0.5, 0.25] },
  });
  assertClose([loss, ...gradient], [1.25, -0.5, -0.25], 1e-6);
});

test('the learning rate warms up, then follows its schedule', () => {
  const rates = (lr_schedule, min_lr_ratio = 0) =>
    [1, 2, 3, 4, 5, 6].map((step) =>
      learningRate({ lr: 2, lr_schedule, lr_warmup_steps: 2, min_lr_ratio }, step, 6),
    );
  assert.deepEqual(rates('constant'), [1, 2, 2, 2, 2, 2]);
  assert.deepEqual(rates('linear'), [1, 2, 2, 1.5, 1, 0.5]);
  assert.deepEqual(rates('linear', 0.5), [1, 2, 2, 1.75, 1.5, 1.25]);
  assertClose(rates('cosine'), [1, 2, 2, 1 + Math.SQRT1_2, 1, 1 - Math.SQRT1_2], 1e-12);
});
