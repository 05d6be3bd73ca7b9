/** Scores responses that were written elsewhere. */
import { z } from 'zod';
import { FatalError, InputError, messageOf } from '../core/errors.ts';
import { type Message, messagesOf } from '../core/messages.ts';
import type { Score } from '../core/trajectory.ts';
import { parseColumn, toTask } from '../databuffer/tasks/columns.ts';
import { readJsonLines, type Row } from '../databuffer/tasks/rows.ts';
import { loadReward, toScore } from '../rollout/rewards/index.ts';
import type { RewardInput } from '../rollout/rewards/types.ts';

/** The score of each row, in order. All rows are read and checked before the first is scored. */
export async function* gradeFile(file: string, rewardType: string): AsyncGenerator<Score> {
  const reward = await loadReward(rewardType, '--reward');
  const rows = await readJsonLines(file);
  for (const [index, input] of rows.map(toRewardInput).entries()) {
    const { place } = rows[index]!;
    try {
      yield toScore(await reward(input), 'Its result');
    } catch (error) {
      if (error instanceof InputError) throw new InputError(`${place}: ${error.message}`);
      throw new FatalError(`${place}: the reward ${rewardType} failed: ${messageOf(error)}`, {
        cause: error,
      });
    }
  }
}

/** A row stands for an episode of one turn. */
function toRewardInput(row: Row, index: number): RewardInput {
  const { response: written, ...columns } = row.values;
  const response = parseColumn(row, 'response', z.string(), written);
  const { id, ...task } = toTask({ ...row, values: columns }, index, {}, { needsPrompt: false });
  const messages: Message[] = [...messagesOf(task.prompt), { role: 'assistant', content: response }];
  const ids = { episodeId: id, groupId: id, taskId: id };
  return { ...task, response, trajectory: { ...ids, steps: [], messages, endReason: 'done' } };
}
