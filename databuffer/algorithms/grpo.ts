/** GRPO: every token that the model wrote gets its episode's reward, standardised within the group. */
import { mean, standardDeviation } from '../../core/statistics.ts';
import { sampledMask } from '../flatten.ts';
import type { Algorithm } from './types.ts';

const EPSILON = 1e-6;

/** (R - mean) / (std + 1e-6). A lone episode has no baseline, and keeps its reward. */
export function grpoAdvantages(rewards: readonly number[]): number[] {
  if (rewards.length === 1) return [...rewards];
  // Equal rewards are now exactly 0, which their rounded mean would not have made them.
  const shifted = rewards.map((reward) => reward - rewards[0]!);
  const [centre, spread] = [mean(shifted), standardDeviation(shifted)];
  return shifted.map((reward) => (reward - centre) / (spread + EPSILON));
}

export const grpo: Algorithm = {
  minGroupSize: 2,
  samplesOf(group) {
    const advantages = grpoAdvantages(group.map(({ trajectory }) => trajectory.reward));
    return group.map(({ streams }, member) =>
      streams.map((stream) => {
        const policy = sampledMask(stream);
        return { ...stream, advantages: policy.map((on) => on && advantages[member]!), weights: { policy } };
      }),
    );
  },
};
