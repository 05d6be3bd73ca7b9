/** The run loop, which joins the three layers: tasks -> rollout -> data buffer -> trainer -> weights -> engine. */
import type { Batch } from '../../core/batch.ts';
import { systemClock } from '../../core/clock.ts';
import type { Config } from '../../core/config/schema.ts';
import { START, type Metrics, type Position } from '../../core/group.ts';
import type { DataBuffer } from '../../databuffer/buffer.ts';
import { stepMetrics } from '../../databuffer/metrics.ts';
import { taskSource } from '../../databuffer/task-source.ts';
import { EpisodePool } from '../../rollout/scheduler/pool.ts';
import { Scheduler } from '../../rollout/scheduler/scheduler.ts';
import type { RunLength } from '../../rollout/scheduler/window.ts';
import { learningRate } from '../../trainer/schedule.ts';
import type { Progress } from './checkpoints.ts';
import { evaluationMetrics, playEvaluation } from './evaluation.ts';
import type { RunFolder } from './folder.ts';
import type { Reporter } from './reporter.ts';
import { Stopwatch } from './stopwatch.ts';
import type { RunControls, TaskSets, TrainingParts } from './types.ts';
import { WarmUp } from './warm-up.ts';

export interface Run extends TrainingParts, RunControls {
  config: Config;
  tasks: TaskSets;
  length: RunLength;
  buffer: DataBuffer;
  folder: RunFolder;
  /** The end of the last journalled step. The steps between the latest checkpoint and it are replayed. */
  journalled: Position;
  reporter: Reporter;
}

export class Loop {
  private readonly pool: EpisodePool;
  private readonly scheduler: Scheduler;
  /** The rows that an earlier process wrote for the steps that this one replays. */
  private readonly logged: Map<number, Metrics>;
  private progress: Progress;
  private engineVersion?: number;

  constructor(private readonly run: Run) {
    const { config, folder, buffer, reporter } = run;
    this.progress = folder.checkpoints.latest ?? { position: START, warmUpStep: 0, row: { step: 0 } };
    const rows = folder.metrics.read().filter((row) => row.step! >= this.step);
    this.logged = new Map(rows.map((row) => [row.step!, row]));
    this.pool = new EpisodePool(config.rollout, systemClock, reporter.episodeFailed);
    this.scheduler = new Scheduler(config.rollout, run.length, run.journalled, {
      episodesOf: taskSource(run.tasks.train, config.rollout.group_size, config.run.seed),
      play: run.play,
      judge: buffer.judge.bind(buffer),
      pool: this.pool,
      journal: folder.journal,
      clock: systemClock,
    });
  }

  /** Trains to the last step or until the signal, and saves either way. */
  async train(): Promise<void> {
    const { signal, reporter, folder, trainer, engine } = this.run;
    // Closing the engine ends a wait for servers that are down.
    const stop = () => void Promise.allSettled([this.stopRollouts(), engine.close()]);
    signal?.addEventListener('abort', stop);
    reporter.watch(this.pool.activity);
    try {
      await this.trainSteps();
    } catch (error) {
      if (!signal?.aborted) throw error;
      if (this.step > 0 || this.progress.warmUpStep) await this.save();
      return;
    } finally {
      await this.stopRollouts();
      signal?.removeEventListener('abort', stop);
    }
    await this.save();
    reporter.enter('the export of the model');
    await folder.exportModel(trainer.weights(this.step));
  }

  private async trainSteps(): Promise<void> {
    const { folder, trainer, length, journalled } = this.run;
    if (folder.checkpoints.latest) await trainer.loadState(folder.checkpoints.latest.dir);
    await this.warmUp();
    await this.conclude();
    while (this.step < length.steps) {
      await this.trainStep(this.step + 1, this.step < journalled.step);
      await this.conclude();
      if (folder.checkpoints.isDue(this.progress)) await this.save();
    }
  }

  private async trainStep(step: number, isReplay: boolean): Promise<void> {
    const { config, folder, buffer, engine, length } = this.run;
    if (!isReplay) await this.publishWeights();
    const watch = new Stopwatch(this.pool.activity);
    this.enter(`the episodes of step ${step}`);
    const record = isReplay
      ? folder.trajectories.readStep(step)!
      : await watch.time('trainer_idle', () => this.scheduler.nextStep());
    if (step === length.steps) this.scheduler.stop();

    this.enter(`the update of step ${step}`);
    // A replay keeps its rate, also if the run has been extended and the schedule with it.
    const lr = this.logged.get(step)?.lr ?? learningRate(config.train, step, length.steps);
    const update = await watch.time('update', () => this.update(buffer.batchOf(record), lr));
    const row = { step, ...stepMetrics(record), ...update, lr, ...record.metrics };
    this.progress = { position: record.position, row };

    try {
      if (!isReplay) await watch.time('weight_sync', () => this.publishWeights());
    } finally {
      // After a signal the row goes into the checkpoint, for the next process to log.
      Object.assign(row, watch.stop(), engine.metrics?.());
    }
  }

  /** Evaluates the current step if that is due, and logs it, unless an earlier process has. */
  private async conclude(): Promise<void> {
    const { config, tasks, folder, length, reporter, onStep } = this.run;
    const { step, progress } = this;
    const logged = this.logged.get(step);
    if (logged) return void (progress.row = logged);
    const isDue = step === 0 || step === length.steps || step % config.eval.every === 0;
    if (isDue && tasks.eval.length > 0) Object.assign(progress.row, await this.evaluate());
    else if (step === 0) return;
    await folder.metrics.append(progress.row);
    reporter.stepped(progress.row, length.steps);
    await onStep?.({ ...progress.row });
  }

  private async warmUp(): Promise<void> {
    const { config, trainer, folder, reporter } = this.run;
    if (this.progress.warmUpStep === undefined) return;
    const warmUp = new WarmUp(this.run.demonstrations(), config);
    for (let step = this.progress.warmUpStep + 1; step <= warmUp.steps; step++) {
      this.enter(`step ${step} of the warm-up`);
      const { loss = 0 } = await this.update(warmUp.batch(step), warmUp.learningRate(step));
      this.progress = { position: START, warmUpStep: step, row: { step: 0, 'sft/loss': loss } };
      reporter.warmedUp(step, warmUp.steps, loss);
      if (folder.checkpoints.isDue(this.progress)) await this.save();
    }
    this.progress = { position: START, row: this.progress.row };
    if (warmUp.steps === 0) return;
    await trainer.rebase();
    await this.save();
  }

  private async update(batch: Batch, lr: number): Promise<Metrics> {
    const { metrics, skipped } = await this.run.trainer.update(batch, lr);
    if (skipped) {
      const samples = skipped.sampleIds.join(', ');
      this.run.reporter.say(
        `Warning: an update was skipped. Its loss or gradient is not finite for: ${samples}.`,
      );
    }
    return { ...metrics, update_skipped: Number(skipped !== undefined) };
  }

  /** No update runs meanwhile, so one weight version plays every episode. */
  private async evaluate(): Promise<Metrics> {
    const { config, tasks, playEval, folder } = this.run;
    await this.publishWeights();
    this.enter(`the evaluation of step ${this.step}`);
    const startMs = performance.now();
    const { evaluation, trajectories } = await playEvaluation(config, tasks.eval, playEval, this.pool);
    await folder.trajectories.writeEvaluation(this.step, trajectories);
    return { ...evaluationMetrics(evaluation), 'time/eval_s': (performance.now() - startMs) / 1000 };
  }

  private async publishWeights(): Promise<void> {
    if (this.engineVersion === this.step) return;
    this.enter(`the engine to load the weights of step ${this.step}`);
    await this.run.engine.loadWeights(this.run.trainer.weights(this.step));
    this.engineVersion = this.step;
  }

  private async save(): Promise<void> {
    const { config, folder, trainer, reporter } = this.run;
    reporter.enter(`the checkpoint of step ${this.step}`);
    await folder.checkpoints.save(trainer, this.progress);
    if (!config.run.keep_trajectories)
      await folder.trajectories.remove((step) => step < folder.checkpoints.fallbackStep);
  }

  /** The signal is heeded between any two pieces of work. */
  private enter(work: string): void {
    this.run.signal?.throwIfAborted();
    this.run.reporter.enter(work);
  }

  private stopRollouts(): Promise<void> {
    this.scheduler.stop();
    return this.pool.cancelAll();
  }

  private get step(): number {
    return this.progress.position.step;
  }
}
