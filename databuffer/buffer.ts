/** Trajectory -> Batch: which groups are worth training on, and with which masks and advantages. */
import { LOSS_TERMS, type Batch, type Sample } from '../core/batch.ts';
import type { AlgorithmConfig } from '../core/config/algorithm.ts';
import { FatalError, InputError } from '../core/errors.ts';
import type { Fate, StepRecord } from '../core/group.ts';
import type { Step, Trajectory } from '../core/trajectory.ts';
import { ALGORITHMS } from './algorithms/index.ts';
import type { Algorithm } from './algorithms/types.ts';
import { flatten, sampledMask } from './flatten.ts';
import { pack } from './pack.ts';

export interface BufferConfig {
  algorithm: AlgorithmConfig;
  rollout: { group_size: number; temperature: number };
  train: { kl_coef: number; micro_batch_tokens: number };
}

export class DataBuffer {
  private readonly algorithm: Algorithm;
  private groupsWithoutSignal = 0;

  constructor(private readonly config: BufferConfig) {
    const { type, zero_signal: zeroSignal } = config.algorithm;
    this.algorithm = ALGORITHMS[type];
    if (zeroSignal !== 'keep' && config.rollout.group_size < this.algorithm.minGroupSize) {
      throw new InputError(
        `rollout.group_size is ${config.rollout.group_size}, but ${type} compares the episodes of a group, so ` +
          `every group would be dropped. Raise it to ${this.algorithm.minGroupSize} or more, or set ` +
          'algorithm.zero_signal=keep to train on the bare rewards.',
      );
    }
  }

  /**
   * What becomes of a whole group, given the episodes that did not fail. One that an earlier process played does not
   * count towards stopping the run, whose reward may have been mended since.
   */
  judge(trajectories: readonly Trajectory[], isRecovered = false): { fate: Fate; replaced: boolean } {
    const { algorithm, rollout } = this.config;
    if (trajectories.length < Math.min(this.algorithm.minGroupSize, rollout.group_size)) {
      return { fate: 'failed', replaced: true };
    }
    if (algorithm.zero_signal === 'keep' || this.samplesOf(trajectories).some(hasSignal)) {
      this.groupsWithoutSignal = 0;
      return { fate: 'trained', replaced: false };
    }
    const replaced = algorithm.zero_signal === 'refill';
    if (replaced && !isRecovered && ++this.groupsWithoutSignal >= algorithm.max_zero_signal_groups) {
      throw new FatalError(
        `${this.groupsWithoutSignal} groups in a row had no signal (algorithm.max_zero_signal_groups): all ` +
          `episodes of a group got the same reward, last ${trajectories[0]!.reward}. ${NO_SIGNAL_CURES}`,
      );
    }
    return { fate: 'zero_signal', replaced };
  }

  batchOf({ groups, position }: StepRecord): Batch {
    const { rollout, train } = this.config;
    const samples = groups.flatMap(({ fate, trajectories }) =>
      fate === 'trained' ? this.samplesOf(trajectories) : [],
    );
    const isCurrent = ({ weights, versions }: Sample) =>
      !weights.policy?.some((weight, token) => weight !== 0 && versions[token] !== position.step - 1);
    return pack(train.kl_coef > 0 ? samples.map(withKl) : samples, {
      microBatchTokens: train.micro_batch_tokens,
      // Greedy sampling reports unscaled log-probs.
      temperature: rollout.temperature || 1,
      onPolicy: samples.every(isCurrent),
    });
  }

  private samplesOf(trajectories: readonly Trajectory[]): Sample[] {
    const episodes = this.algorithm.samplesOf(
      trajectories.map((trajectory) => ({
        trajectory,
        streams: flatten(trajectory.episodeId, trajectory.steps),
      })),
    );
    return this.config.algorithm.mask_old_tokens ? episodes.flatMap(maskOldTokens) : episodes.flat();
  }
}

export const NO_SIGNAL_CURES =
  'Check the reward with `ratchet grade`, give replies room to finish (rollout.max_new_tokens), raise ' +
  'rollout.temperature or rollout.group_size, or use tasks that the model solves some of the time.';

/** Cross-entropy on the replies of demonstrations. */
export function supervisedBatch(
  demonstrations: readonly { id: string; steps: Step[] }[],
  microBatchTokens: number,
) {
  const samples = demonstrations
    .flatMap(({ id, steps }) => flatten(id, steps))
    .map((stream) => ({
      ...stream,
      advantages: new Float32Array(stream.ids.length),
      weights: { crossEntropy: sampledMask(stream) },
    }));
  return pack(samples, { microBatchTokens, temperature: 1 });
}

/** Supervised tokens teach something whatever the rewards are. */
function hasSignal({ advantages, weights }: Sample): boolean {
  return advantages.some(Boolean) || (weights.crossEntropy?.some(Boolean) ?? false);
}

function withKl(sample: Sample): Sample {
  return { ...sample, weights: { ...sample.weights, kl: sample.weights.policy } };
}

/** Takes the sampled tokens of one episode out of the loss, but for those that its newest weights drew. */
function maskOldTokens(episode: Sample[]): Sample[] {
  const newest = episode.reduce(
    (found, { versions }) => versions.reduce((a, b) => Math.max(a, b), found),
    -1,
  );
  return episode.map((sample) => {
    const isOld = (token: number) => sample.versions[token]! >= 0 && sample.versions[token]! < newest;
    const masked = LOSS_TERMS.filter((term) => sample.weights[term]).map(
      (term) => [term, sample.weights[term]!.map((weight, token) => (isOld(token) ? 0 : weight))] as const,
    );
    return { ...sample, weights: Object.fromEntries(masked) };
  });
}
