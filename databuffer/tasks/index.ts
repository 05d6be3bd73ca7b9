/** Reads the tasks and demonstrations that a config's `data` section names. */
import { z } from 'zod';
import type { Config } from '../../core/config/schema.ts';
import { isUserCode } from '../../core/config/sources.ts';
import { InputError } from '../../core/errors.ts';
import { messageSchema } from '../../core/message-schema.ts';
import type { Demonstration } from '../../core/messages.ts';
import type { Task } from '../../core/trajectory.ts';
import { type ColumnKeys, parseColumn, toTask } from './columns.ts';
import { readRows } from './rows.ts';

/** Tasks by position. Nothing may assume that all of them are in memory. */
export interface TaskList {
  readonly length: number;
  at(index: number): Task;
}

/** The rows behind the keys that a config marks as given in code. */
export interface GivenData {
  rows?: Partial<Record<'train' | 'eval' | 'sft', Iterable<object>>>;
}

const REWARDS_THAT_NEED_A_LABEL: readonly unknown[] = ['gsm8k', 'f1'];

/** The tasks of `data.train` or `data.eval`, all checked; undefined if the key is not set. */
export async function openTasks(
  { data, reward, env }: Pick<Config, 'data' | 'reward' | 'env'>,
  split: 'train' | 'eval',
  given: GivenData = {},
): Promise<TaskList | undefined> {
  const source = data[split];
  if (source === undefined) return undefined;
  const rewardType = (split === 'eval' && reward.eval_type) || reward.type;
  const rows = await readRows(source, `data.${split}`, given.rows?.[split]);
  const tasks = rows.map((row, index) => {
    const task = toTask(row, index, data, { needsPrompt: !isUserCode(env.type) });
    if (task.label !== null || !REWARDS_THAT_NEED_A_LABEL.includes(rewardType)) return task;
    throw new InputError(
      `${row.place}: the reward ${rewardType} needs a label, and the row has none. Its columns are ` +
        `${Object.keys(row.values).join(', ')}; name the right one with data.label_key.`,
    );
  });
  return { length: tasks.length, at: (index) => tasks[index]! };
}

/** The tasks of one file. */
export async function readTasks(source: string, keys: ColumnKeys = {}): Promise<Task[]> {
  return (await readRows(source, 'tasks')).map((row, index) => toTask(row, index, keys));
}

const toolSpecSchema = z.object({
  name: z.string(),
  description: z.string().default(''),
  parameters: z.record(z.string(), z.unknown()).default({}),
});

const messagesSchema = z
  .array(messageSchema)
  .refine(
    (messages) => messages.findIndex(({ role }) => role === 'assistant') > 0,
    "needs a prompt, and then the assistant's reply",
  );

const toolsSchema = z
  .array(z.union([toolSpecSchema, z.object({ function: toolSpecSchema }).transform((tool) => tool.function)]))
  .nullish();

/** The conversations of `data.sft`; none if the key is not set. */
export async function readDemonstrations(
  { data }: Pick<Config, 'data'>,
  given: GivenData = {},
): Promise<Demonstration[]> {
  const rows = data.sft === undefined ? [] : await readRows(data.sft, 'data.sft', given.rows?.sft);
  return rows.map((row) => ({
    messages: parseColumn(row, 'messages', messagesSchema, row.values.messages),
    tools: parseColumn(row, 'tools', toolsSchema, row.values.tools) ?? undefined,
  }));
}
