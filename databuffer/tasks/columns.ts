/** Row -> Task. Published data sets name their columns differently, and load as they are. */
import { z } from 'zod';
import type { DataConfig } from '../../core/config/data.ts';
import { InputError } from '../../core/errors.ts';
import { isRecord, parseJson, valueAt } from '../../core/json.ts';
import { messageSchema } from '../../core/message-schema.ts';
import { listProblems, show } from '../../core/problems.ts';
import type { Task } from '../../core/trajectory.ts';
import type { Row } from './rows.ts';

export type ColumnKeys = Pick<DataConfig, 'prompt_key' | 'label_key' | 'id_key' | 'metadata_key'>;
type Field = keyof Task;

const USUAL_COLUMNS: Record<Field, string[]> = {
  id: ['id', 'instance_id', 'task_id', 'unique_id'],
  prompt: ['prompt', 'messages', 'question', 'problem', 'problem_statement'],
  label: ['label', 'answer', 'ground_truth'],
  metadata: ['metadata'],
};

const conversationSchema = z.array(messageSchema).min(1);

/** Columns other than the prompt, the label and `id` join the metadata, so that nothing is lost. */
export function toTask(row: Row, index: number, keys: ColumnKeys, { needsPrompt = true } = {}): Task {
  const [id, prompt, label, metadata] = (['id', 'prompt', 'label', 'metadata'] as const).map((field) =>
    findColumn(row, field, keys[`${field}_key`]),
  );
  if (!prompt && needsPrompt) throw missingColumn(row, 'prompt', USUAL_COLUMNS.prompt.join(', '));
  const used = [prompt?.name, label?.name, metadata?.name, id?.name === 'id' && id.name];
  const others = Object.entries(row.values).filter(([name]) => !used.includes(name));
  return {
    id: readId(row, id?.value ?? index),
    prompt: prompt ? readPrompt(row, prompt) : '',
    label: label?.value ?? null,
    metadata: { ...Object.fromEntries(others), ...readMetadata(row, metadata?.value ?? {}) },
  };
}

interface Column {
  name: string;
  value: unknown;
}

/** A name with dots, such as `reward_model.ground_truth`, reaches into a column. A null is the last choice. */
function findColumn(row: Row, field: Field, chosen: string | undefined): Column | undefined {
  const columns = (chosen ? [chosen] : USUAL_COLUMNS[field])
    .map((name) => ({ name, value: valueAt(row.values, name in row.values ? [name] : name.split('.')) }))
    .filter(({ value }) => value !== undefined);
  if (chosen && columns.length === 0) throw missingColumn(row, field, chosen);
  return columns.find(({ value }) => value !== null) ?? columns[0];
}

function missingColumn({ place, values }: Row, field: Field, sought: string): InputError {
  return new InputError(
    `${place}: the row has no ${field} (looked for ${sought}). Its columns are ` +
      `${Object.keys(values).join(', ') || 'none'}; name the right one with data.${field}_key.`,
  );
}

function readId({ place }: Row, id: unknown): string {
  if (typeof id === 'string' || typeof id === 'number') return String(id);
  throw new InputError(
    `${place}: the id must be text or a number, not ${show(id)}. Name another with data.id_key.`,
  );
}

function readPrompt(row: Row, { name, value }: Column): Task['prompt'] {
  if (typeof value === 'string') return value;
  if (!Array.isArray(value)) {
    throw new InputError(`${row.place}: ${name} must be text or a list of messages, not ${show(value)}.`);
  }
  const messages = parseColumn(row, name, conversationSchema, value);
  if (messages.at(-1)?.role !== 'assistant') return messages;
  throw new InputError(
    `${row.place}: ${name} ends with the assistant's reply. Remove it, or move it to the label.`,
  );
}

/** Tables often hold their metadata as JSON text. */
function readMetadata({ place }: Row, value: unknown): Task['metadata'] {
  try {
    const metadata = typeof value === 'string' ? parseJson(value || '{}') : value;
    if (isRecord(metadata)) return metadata;
  } catch {
    // Reported below.
  }
  throw new InputError(
    `${place}: metadata must be an object, not ${show(value)}. Write it as {"name": value}.`,
  );
}

/** Checks one column against a schema, and names the first fault. */
export function parseColumn<T>({ place }: Row, name: string, schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const { path, complaint } = listProblems(result.error.issues, value)[0]!;
  throw new InputError(`${place}: ${[name, ...path].join('.')} ${complaint}`);
}
