import type { Sample } from '../../core/batch.ts';
import type { Trajectory } from '../../core/trajectory.ts';
import type { Stream } from '../flatten.ts';

export interface ScoredEpisode {
  trajectory: Trajectory;
  streams: Stream[];
}

/** Says what to learn from a group. It is a pure function, because a resumed run calls it again. */
export interface Algorithm {
  /** A smaller group cannot have any signal. */
  minGroupSize: number;
  /** For each episode, its streams with their advantages and loss weights. */
  samplesOf(group: readonly ScoredEpisode[]): Sample[][];
}
