// The policy loss, its importance weights and the KL term, held to verl's own functions.
import { test } from 'node:test';
import { Random } from '../../core/random.ts';
import { evaluateLoss } from '../support/loss.ts';
import { runPython } from '../support/peers.ts';
import { assertClose } from '../support/tiny-model.ts';

const VERL = `
import torch
from omegaconf import OmegaConf
from verl.trainer.ppo import core_algos
from verl.trainer.ppo.rollout_corr_helper import compute_rollout_correction_weights

table = {name: torch.tensor(values).reshape(4, 8) for name, values in data["tokens"].items()}
config = OmegaConf.create(dict(clip_ratio=0.2, clip_ratio_low=0.2, clip_ratio_high=0.28, clip_ratio_c=1e9, global_batch_info={}))
result = []
for case in data["cases"]:
    log_probs, mask = table["logProbs"].clone().requires_grad_(), table["mask"]
    old, weights = table["samplerLogProbs"], None
    if case["correction"] != "clip":
        threshold = 2.0 if case["correction"] == "truncate" else "0.5_2.0"
        weights, _ = compute_rollout_correction_weights(log_probs.detach() - old, mask, case["level"], threshold)
        old = log_probs.detach()
    policy, _ = core_algos.compute_policy_loss_vanilla(old, log_probs, table["advantages"], mask, "token-mean", config, weights)
    kl = core_algos.agg_loss(core_algos.kl_penalty(log_probs, table["referenceLogProbs"], "k3"), mask, "token-mean")
    loss = policy + 0.1 * kl
    loss.backward()
    result.append([loss.item(), *log_probs.grad.flatten().tolist()])
`;

test("losses and gradients equal verl's", async () => {
  const random = new Random(1);
  const column = (value) => Array.from({ length: 32 }, (_, i) => value(i));
  const logProbs = column(() => -3 * random.uniform());
  const tokens = {
    logProbs,
    samplerLogProbs: column((i) => logProbs[i] + 0.5 * random.normal()),
    referenceLogProbs: column((i) => logProbs[i] + 0.5 * random.normal()),
    advantages: column(() => random.normal()),
    mask: column(() => Number(random.uniform() < 0.8)),
  };
  const cases = [
    { correction: 'clip' },
    ...['token', 'sequence'].flatMap((level) => [
      { correction: 'truncate', level },
      { correction: 'mask', level, min_weight: 0.5 },
    ]),
  ];
  const expected = await runPython(VERL, { tokens, cases });

  const shares = tokens.mask.map((kept) => kept / tokens.mask.filter(Boolean).length);
  const inputs = { ...tokens, samples: column((i) => i >> 3), weights: { policy: shares, kl: shares } };
  for (const [i, offPolicy] of cases.entries()) {
    const { loss, gradient } = await evaluateLoss(inputs, {
      clip_high: 0.28,
      kl_coef: 0.1,
      off_policy: offPolicy,
    });
    assertClose([loss, ...gradient], expected[i], 1e-5, JSON.stringify(offPolicy));
  }
});
