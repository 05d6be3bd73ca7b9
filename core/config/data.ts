import { z } from 'zod';

const source = z.string().min(1);
const column = z.string().min(1).optional();

export const dataSchema = z.strictObject({
  train: source
    .optional()
    .describe('The tasks to train on: a JSONL file, ./file.ts#export or a built-in set.'),
  eval: source.optional().describe('The held-out tasks, in the same forms.'),
  sft: source.optional().describe('Conversations for a supervised warm-up, one {messages} a row.'),
  prompt_key: column.describe(
    "The prompt's column. By default prompt, messages, question, problem or problem_statement.",
  ),
  label_key: column.describe("The label's column. By default label, answer or ground_truth."),
  id_key: column.describe(
    "The id's column. By default id, instance_id, task_id or unique_id, else the row's number.",
  ),
  metadata_key: column.describe('The column that holds metadata. By default metadata.'),
});

export type DataConfig = z.output<typeof dataSchema>;
