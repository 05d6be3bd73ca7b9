import type { Metrics } from '../../core/group.ts';
import type { PlayEpisode, Step, Task } from '../../core/trajectory.ts';
import type { TaskList } from '../../databuffer/tasks/index.ts';
import type { OpenedEngine } from '../../rollout/engines/index.ts';
import type { Trainer } from '../../trainer/types.ts';
import type { ProgressStream } from './terminal.ts';

export interface RunControls {
  /** Stops the run. `train` then saves, and resolves with `finished: false`. */
  signal?: AbortSignal;
  /** Where progress and warnings go, such as `process.stderr`. Without it the run is silent. */
  progress?: ProgressStream;
  /** Called with each new row of metrics.jsonl. */
  onStep?: (row: Metrics) => void | Promise<void>;
}

export interface TaskSets {
  train: TaskList;
  eval: Task[];
}

/** All that the run loop knows of the model, the engine and the environment. */
export interface TrainingParts {
  trainer: Trainer;
  engine: Pick<OpenedEngine, 'loadWeights' | 'metrics' | 'close'>;
  play: PlayEpisode;
  playEval: PlayEpisode;
  /** The conversations of the warm-up, as if the model had sampled their replies. */
  demonstrations(): Step[][];
}
