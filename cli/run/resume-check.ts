/** Whether a config still fits the run that it would resume. */
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { TaskList } from '../../databuffer/tasks/index.ts';

/** What may change: the length of the run, what it keeps, and where and how fast it computes. */
const FREE_KEYS = [
  /^run\.(?!seed$)/,
  /^(eval|engine|sandbox)(\.|$)/,
  /^data\.(train|eval)$/,
  /^model\.compute_dtype$/,
  /^reward\.eval_type$/,
  /^renderer\.check$/,
  /^rollout\.(max_concurrent|max_retries)$/,
  /^algorithm\.(zero_signal|max_zero_signal_groups)$/,
  /^train\.(steps|epochs|save_every|keep_checkpoints|keep_best|micro_batch_tokens|recompute|memory_gb)$/,
  /timeout_s$/,
];

/** Tasks are compared by content, so that their file may move. */
export function digestOf(tasks: TaskList): string {
  const hash = createHash('sha256');
  for (let index = 0; index < tasks.length; index++) hash.update(JSON.stringify(tasks.at(index)));
  return hash.digest('hex');
}

/** Each change that a resume cannot take, as "key was 1, and is now 2". */
export function misfits(before: unknown, now: unknown, key = ''): string[] {
  if (FREE_KEYS.some((free) => free.test(key)) || isDeepStrictEqual(before, now)) return [];
  if (!isSection(before) || !isSection(now)) return [`${key} was ${show(before)}, and is now ${show(now)}`];
  const names = new Set([...Object.keys(before), ...Object.keys(now)]);
  return [...names].flatMap((name) => misfits(before[name], now[name], key ? `${key}.${name}` : name));
}

function isSection(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function show(value: unknown): string {
  return value === undefined ? 'not set' : JSON.stringify(value);
}
