/** `train` and `evaluate`: they open the real model, engine and environment for the run loop. */
import { join, resolve } from 'node:path';
import { systemClock } from '../../core/clock.ts';
import type { Config } from '../../core/config/schema.ts';
import { InputError } from '../../core/errors.ts';
import type { Task } from '../../core/trajectory.ts';
import {
  openTasks,
  readDemonstrations,
  type GivenData,
  type TaskList,
} from '../../databuffer/tasks/index.ts';
import { locateModel } from '../../model/builtin.ts';
import type { Model } from '../../model/model.ts';
import type { Policy } from '../../rollout/agent/policy.ts';
import { checkTrainable, openEngine } from '../../rollout/engines/index.ts';
import { openRollout, openTokenPolicy, type GivenCode } from '../../rollout/index.ts';
import { EpisodePool } from '../../rollout/scheduler/pool.ts';
import { checkMemory } from '../../trainer/memory.ts';
import { playEvaluation, type Evaluation } from './evaluation.ts';
import { Reporter } from './reporter.ts';
import { withResources, type Own } from './resources.ts';
import type { TrainResult } from './summary.ts';
import { runTraining } from './training.ts';
import type { RunControls, TrainingParts } from './types.ts';

export type { Evaluation } from './evaluation.ts';
export { stopSignal } from './signals.ts';
export { formatSummary, type TrainResult } from './summary.ts';

export interface RunOptions extends RunControls, GivenCode, GivenData {}

/** Trains, or resumes the run in `run.dir`. */
export async function train(config: Config, options: RunOptions = {}): Promise<TrainResult> {
  checkTrainable(config.engine);
  const trainTasks = await openTasks(config, 'train', options);
  if (!trainTasks) throw new InputError('data.train is missing. Set it to a JSONL file of tasks.');
  const tasks = { train: trainTasks, eval: evaluated(config, await openTasks(config, 'eval', options)) };
  return runTraining(config, tasks, (own, reporter) => openTraining(config, options, own, reporter), options);
}

/** Scores `model.path` on `data.eval`, or without it on `data.train`. It trains and writes nothing. */
export async function evaluate(
  config: Config,
  options: Omit<RunOptions, 'onStep'> = {},
): Promise<Evaluation> {
  const { signal } = options;
  const tasks = (await openTasks(config, 'eval', options)) ?? (await openTasks(config, 'train', options));
  return withResources(async (own) => {
    const reporter = own(new Reporter(options.progress, config.run.stall_warning_s));
    const rollout = own(await openRollout(config, options));
    const play = rollout.players(await openPolicy(config, signal, own, reporter)).evaluate;
    const pool = new EpisodePool(config.rollout, systemClock, reporter.episodeFailed);
    const stop = () => void pool.cancelAll();
    signal?.throwIfAborted();
    signal?.addEventListener('abort', stop);
    reporter.watch(pool.activity);
    reporter.enter('the evaluation');
    try {
      return (await playEvaluation(config, evaluated(config, tasks), play, pool)).evaluation;
    } finally {
      signal?.removeEventListener('abort', stop);
      await pool.cancelAll();
    }
  });
}

async function openTraining(
  config: Config,
  options: RunOptions,
  own: Own,
  reporter: Reporter,
): Promise<TrainingParts> {
  const demonstrations = await readDemonstrations(config, options);
  const rollout = own(await openRollout(config, options));
  const modelDir = await locateModel(config.model.path, config.run.seed);
  await checkMemory(modelDir, config);
  const model = own(await loadModel(config, modelDir));
  const { temperature, top_p: topP, top_k: topK } = config.rollout;
  const engine = own(
    await openEngine(config.engine, {
      modelDir,
      loadModel: () => Promise.resolve(model),
      training: {
        exportDir: join(resolve(config.run.dir), 'exports'),
        sampling: { temperature, topP, topK },
      },
      warn: reporter.say,
      signal: options.signal,
    }),
  );
  const policy = await openTokenPolicy(config, engine, modelDir, reporter.warn);
  const { train: play, evaluate: playEval } = rollout.players(policy);
  const { createTrainer } = await import('../../trainer/trainer.ts');
  return {
    trainer: await createTrainer(model, config.train),
    engine,
    play,
    playEval,
    demonstrations: () => demonstrations.map((demonstration) => rollout.demonstrate(policy, demonstration)),
  };
}

async function openPolicy(
  config: Config,
  signal: AbortSignal | undefined,
  own: Own,
  reporter: Reporter,
): Promise<Policy> {
  if (config.engine.type === 'openai') {
    const { createChatPolicy } = await import('../../rollout/engines/chat-policy.ts');
    return createChatPolicy(config.engine, config.model.path);
  }
  const modelDir = await locateModel(config.model.path, config.run.seed);
  const load = async () => own(await loadModel(config, modelDir));
  const engine = own(
    await openEngine(config.engine, { modelDir, loadModel: load, warn: reporter.say, signal }),
  );
  return openTokenPolicy(config, engine, modelDir, reporter.warn);
}

/** TensorFlow takes a while to import, so that waits until a model is needed. */
async function loadModel(config: Config, dir: string): Promise<Model> {
  const { Model } = await import('../../model/model.ts');
  return Model.load(dir, config.model, config.run.seed);
}

function evaluated(config: Config, tasks: TaskList | undefined): Task[] {
  if (!tasks) return [];
  return Array.from({ length: Math.min(tasks.length, config.eval.max_tasks ?? Infinity) }, (_, i) =>
    tasks.at(i),
  );
}
