/** `ratchet trace`: a run's episodes and updates in Chrome's trace format, for Perfetto or chrome://tracing. */
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { InputError } from '../core/errors.ts';
import type { Metrics, StepRecord } from '../core/group.ts';
import { TrajectoryFiles } from '../databuffer/storage/trajectory-files.ts';
import { MetricsLog } from './run/metrics-log.ts';

/** The trace's "process" for the trainer. Each step is one more, with a thread for each of its episodes. */
const TRAINER = 0;

export function registerTrace(program: Command): void {
  program
    .command('trace')
    .description("print a run's timeline in Chrome's trace format")
    .argument('<run-dir>', 'the run folder')
    .option('--steps <range>', 'only these steps, such as 7 or 10-20')
    .action(async (dir: string, { steps }: { steps?: string }) => {
      let separator = '{"traceEvents":[\n';
      for (const event of traceEvents(dir, parseRange(steps))) {
        if (!process.stdout.write(separator + JSON.stringify(event))) await once(process.stdout, 'drain');
        separator = ',\n';
      }
      process.stdout.write('\n]}\n');
    });
}

export function* traceEvents(
  dir: string,
  isWanted: (step: number) => boolean = () => true,
): Generator<object> {
  if (!existsSync(join(dir, 'trajectories'))) {
    throw new InputError(`${dir} is not a run folder. Give the run.dir of a run.`);
  }
  const files = new TrajectoryFiles(join(dir, 'trajectories'));
  yield { ph: 'M', name: 'process_name', pid: TRAINER, args: { name: 'trainer' } };
  for (const row of new MetricsLog(join(dir, 'metrics.jsonl')).read()) {
    if (row.step! > 0 && isWanted(row.step!)) yield* trainerEvents(row);
  }
  for (const step of files.steps().filter(isWanted)) {
    const record = files.readStep(step);
    if (record) yield* episodeEvents(record);
  }
}

function* trainerEvents(row: Metrics): Generator<object> {
  let endMs = row['time/end_unix_s']! * 1000;
  for (const name of ['weight_sync', 'update']) {
    const startMs = endMs - (row[`time/${name}_s`] ?? 0) * 1000;
    if (startMs < endMs)
      yield { ...span(name, startMs, endMs), pid: TRAINER, tid: 0, args: { step: row.step } };
    endMs = startMs;
  }
}

function* episodeEvents({ position: { step: pid }, groups }: StepRecord): Generator<object> {
  yield { ph: 'M', name: 'process_name', pid, args: { name: `step ${pid}` } };
  for (const [tid, { episodeId, taskId, reward, spans }] of groups
    .flatMap((group) => group.trajectories)
    .entries()) {
    yield { ph: 'M', name: 'thread_name', pid, tid, args: { name: `episode ${episodeId}, task ${taskId}` } };
    for (const { kind, startMs, endMs } of spans)
      yield { ...span(kind, startMs, endMs), pid, tid, args: { reward } };
  }
}

function span(name: string, startMs: number, endMs: number) {
  const [ts, end] = [Math.round(startMs * 1000), Math.round(endMs * 1000)];
  return { ph: 'X', name, ts, dur: end - ts };
}

function parseRange(range?: string): (step: number) => boolean {
  if (range === undefined) return () => true;
  const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(range) ?? [];
  if (!first) throw new InputError(`--steps: "${range}" is not a step or a range. Write 7 or 10-20.`);
  return (step) => step >= Number(first) && step <= Number(last);
}
