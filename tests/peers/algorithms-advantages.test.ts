// The advantages that reach the trainer, held to verl's own function.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Random } from '../../core/random.ts';
import { grpo } from '../../databuffer/algorithms/grpo.ts';
import { flatten } from '../../databuffer/flatten.ts';
import { runPython } from '../support/peers.ts';
import { stepOf, trajectoryOf } from '../support/trajectories.ts';

const VERL = `
import numpy, torch
from verl.trainer.ppo.core_algos import compute_grpo_outcome_advantage

rewards = torch.zeros(len(data["rewards"]), len(data["mask"]), dtype=torch.float64)
rewards[:, -1] = torch.tensor(data["rewards"], dtype=torch.float64)
mask = torch.tensor(data["mask"]).expand_as(rewards)
result, _ = compute_grpo_outcome_advantage(rewards, mask, numpy.array(data["groups"]))
`;

test("GRPO's advantages equal verl's, token by token", async () => {
  const random = new Random(1);
  const kinds = [
    () => random.below(2),
    () => 100 * random.normal(),
    () => 0.5 + 1e-5 * random.normal(),
    () => 0.35,
  ];
  const groups = kinds.flatMap((draw) => [2, 3, 8, 16].map((size) => Array.from({ length: size }, draw)));
  const steps = [stepOf([1, 2], [3, 4]), stepOf([5], [6])];
  const expected = await runPython(VERL, {
    rewards: groups.flat(),
    groups: groups.flatMap((rewards, group) => rewards.map(() => group)),
    mask: [0, 0, 1, 1, 0, 1],
  });

  const scored = (reward) => ({
    trajectory: trajectoryOf(reward, steps),
    streams: flatten('episode', steps),
  });
  const actual = groups.flatMap((rewards) => grpo.samplesOf(rewards.map(scored)).flat());
  assert.equal(actual.length, expected.length);
  for (const [episode, { advantages }] of actual.entries()) {
    assert.ok(
      expected[episode].every((value, token) => Math.abs(value - advantages[token]) < 1e-6),
      `episode ${episode}`,
    );
  }
});
