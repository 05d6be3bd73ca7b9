import type { Episode, Score, Task, Trajectory } from '../../core/trajectory.ts';
import type { EnvironmentSession } from '../envs/types.ts';
import type { Sandbox } from '../sandbox/types.ts';

/** A trajectory that has yet to be scored. */
export type PlayedEpisode = Omit<Trajectory, keyof Score | 'spans'>;

export interface RewardInput {
  prompt: Task['prompt'];
  /** The text of the model's last reply, without its reasoning. */
  response: string;
  label: unknown;
  metadata: Task['metadata'];
  trajectory: PlayedEpisode;
  /** The episode's sandbox, as the model left it. */
  sandbox?: Sandbox;
}

/** Scores an episode with a number, or with a number and its named parts, which appear in the metrics. */
export type Reward = (input: RewardInput) => RewardResult | Promise<RewardResult>;
export type RewardResult = number | { reward: number; parts?: Score['parts'] };

/** What the agent loop calls at the end of an episode, while its session is still open. */
export type Scorer = (ended: {
  episode: Episode;
  session: EnvironmentSession;
  played: PlayedEpisode;
}) => Promise<Score>;
