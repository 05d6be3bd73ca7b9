import { z } from 'zod';

export const algorithmSchema = z.strictObject({
  type: z.enum(['grpo']).default('grpo').describe('How the rewards of a group become advantages.'),
  zero_signal: z
    .enum(['drop', 'refill', 'keep'])
    .default('drop')
    .describe(
      'What happens to a group whose advantages are all 0. drop: the step trains without it. refill: a new ' +
        'task takes its place (dynamic sampling). keep: it stays in the batch, and counts in the KL term.',
    ),
  max_zero_signal_groups: z
    .int()
    .positive()
    .default(256)
    .describe('refill: stop the run after this many groups in a row without signal.'),
  mask_old_tokens: z
    .boolean()
    .default(false)
    .describe('Of an episode that spans weight updates, train only the tokens that its newest weights drew.'),
});

export type AlgorithmConfig = z.output<typeof algorithmSchema>;
