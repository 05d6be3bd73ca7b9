/** What the two generating routes' bodies share. As in vLLM, null means unset, and unknown keys are ignored. */
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { InputError } from '../../core/errors.ts';
import { isRecord } from '../../core/json.ts';
import { listProblems } from '../../core/problems.ts';

export const MAX_CHOICES = 256;

/** Settings that would change the answer and are not implemented, each with the value that changes nothing. */
const UNSUPPORTED: Record<string, unknown> = {
  allowed_token_ids: undefined,
  bad_words: [],
  best_of: 1,
  chat_template: undefined,
  chat_template_kwargs: {},
  continue_final_message: false,
  add_generation_prompt: true,
  echo: false,
  frequency_penalty: 0,
  functions: [],
  logit_bias: {},
  min_p: 0,
  min_tokens: 0,
  presence_penalty: 0,
  repetition_penalty: 1,
  response_format: { type: 'text' },
  structured_outputs: undefined,
  suffix: '',
  top_logprobs: 0,
  truncate_prompt_tokens: undefined,
  use_beam_search: false,
};

export const idsSchema = z.array(z.int32().nonnegative());

export const samplingSchema = z.object({
  max_tokens: z.int().positive().optional(),
  temperature: z.number().nonnegative().default(1),
  top_p: z.number().positive().max(1).default(1),
  top_k: z.int32().min(-1).default(0),
  n: z.int().positive().max(MAX_CHOICES).default(1),
  seed: z.number().optional(),
  stop: z.preprocess((stop) => [stop ?? []].flat(), z.array(z.string().min(1)).max(64)).default([]),
  stop_token_ids: idsSchema.default([]),
  include_stop_str_in_output: z.boolean().default(false),
  ignore_eos: z.boolean().default(false),
  skip_special_tokens: z.boolean().default(true),
  return_token_ids: z.boolean().default(false),
  stream: z.boolean().default(false),
  stream_options: z.object({ include_usage: z.boolean().nullish() }).optional(),
});

export type SamplingBody = z.output<typeof samplingSchema>;

export function readBody<Schema extends z.ZodType>(schema: Schema, body: unknown): z.output<Schema> {
  if (!isRecord(body)) throw new InputError('The body must be a JSON object.');
  const given = Object.fromEntries(Object.entries(body).filter(([, value]) => value !== null));
  for (const [key, neutral] of Object.entries(UNSUPPORTED)) {
    if (key in given && !isDeepStrictEqual(given[key], neutral)) {
      throw new InputError(`${key} is not supported. Leave it out.`);
    }
  }
  const { data, error } = schema.safeParse(given);
  if (!error) return data;
  const { path, complaint } = listProblems(error.issues.slice(0, 1), given)[0]!;
  throw new InputError(`${path.join('.')} ${complaint}`);
}
