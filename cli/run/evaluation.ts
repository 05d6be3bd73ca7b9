/** Plays the held-out tasks on the engine's current weights, and scores them. */
import type { Config } from '../../core/config/schema.ts';
import { FatalError } from '../../core/errors.ts';
import type { Metrics } from '../../core/group.ts';
import { mean, standardDeviation } from '../../core/statistics.ts';
import { sampledTokens, type PlayEpisode, type Task, type Trajectory } from '../../core/trajectory.ts';
import { endShares, meanParts, prefixed } from '../../databuffer/metrics.ts';
import { groupEpisodes } from '../../databuffer/task-source.ts';
import { outage, type EpisodePool } from '../../rollout/scheduler/pool.ts';

/** An episode passes with at least this reward. */
const PASSING_REWARD = 1;

export interface Evaluation {
  /** The mean over tasks of each task's mean reward. */
  reward: number;
  /** Of `reward`, over tasks. */
  standard_error: number;
  /** By k: the chance that at least one of k episodes gets a reward of 1 or more. */
  pass_at_k: Metrics;
  parts: Metrics;
  /** The share of episodes that ended for each reason. */
  end_reasons: Metrics;
  mean_tokens: number;
  tasks: number;
  episodes: number;
  /** Episodes that an engine, sandbox or grader failed. They count in no score. */
  failed_episodes: number;
}

/** Every evaluation of a run uses the same seeds, so that two scores differ by the weights alone. */
export async function playEvaluation(
  config: Config,
  tasks: readonly Task[],
  play: PlayEpisode,
  pool: EpisodePool,
): Promise<{ evaluation: Evaluation; trajectories: Trajectory[] }> {
  const groups = tasks.map((task, index) =>
    groupEpisodes(`eval-${index}`, task, config.eval.samples_per_task, config.run.seed),
  );
  const outcomes = await Promise.all(
    groups.map((episodes) => Promise.all(episodes.map((episode) => pool.run({ episode, play })))),
  );
  if (outcomes.flat().some(({ type }) => type === 'cancelled'))
    throw new FatalError('The evaluation was stopped.');
  const failures = outcomes.flat().filter((outcome) => outcome.type === 'failed');
  const byTask = outcomes
    .map((group) => group.flatMap((outcome) => (outcome.type === 'finished' ? outcome.trajectory : [])))
    .filter((trajectories) => trajectories.length > 0);
  if (byTask.length === 0) throw outage('The episodes of the evaluation', groups[0]![0]!, failures[0]!.error);
  return {
    evaluation: summarise(byTask, config.eval.samples_per_task, failures.length),
    trajectories: byTask.flat(),
  };
}

/** An evaluation's part of a row of metrics.jsonl. */
export function evaluationMetrics({
  pass_at_k: passAtK,
  parts,
  end_reasons: ends,
  ...numbers
}: Evaluation): Metrics {
  return {
    ...prefixed('eval/', numbers),
    ...prefixed('eval/pass@', passAtK),
    ...prefixed('eval/parts/', parts),
    ...prefixed('eval/end/', ends),
  };
}

function summarise(byTask: readonly Trajectory[][], samplesPerTask: number, failed: number): Evaluation {
  const all = byTask.flat();
  const rewards = byTask.map((trajectories) => trajectories.map(({ reward }) => reward));
  const means = rewards.map(mean);
  const passAt = (k: number) => mean(rewards.map((ofTask) => passChance(ofTask, k)));
  const ks = [samplesPerTask];
  for (let k = 1; k < samplesPerTask; k *= 2) ks.push(k);
  return {
    reward: mean(means),
    standard_error: standardDeviation(means) / Math.sqrt(means.length),
    pass_at_k: Object.fromEntries(ks.map((k) => [k, passAt(k)])),
    parts: meanParts(all),
    end_reasons: endShares(all),
    mean_tokens: mean(all.map(({ steps }) => sampledTokens(steps))),
    tasks: byTask.length,
    episodes: all.length,
    failed_episodes: failed,
  };
}

/** The unbiased estimate of pass@k: 1 - C(misses, k) / C(n, k). */
function passChance(rewards: readonly number[], k: number): number {
  const misses = rewards.filter((reward) => reward < PASSING_REWARD).length;
  let allMiss = 1;
  for (let drawn = 0; drawn < Math.min(k, rewards.length); drawn++) {
    allMiss *= Math.max(0, misses - drawn) / (rewards.length - drawn);
  }
  return 1 - allMiss;
}
