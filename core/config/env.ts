import { z } from 'zod';
import { messageSchema } from '../message-schema.ts';
import { codingSchema } from './coding.ts';
import { BUILTIN, isUserCode } from './sources.ts';

const TYPES = 'chat, coding or ./file.ts#export';

const chatSchema = z.strictObject({
  type: z
    .string()
    .refine((type) => type === 'chat' || isUserCode(type), { error: `must be ${TYPES}`, abort: true })
    .default('chat')
    .describe(`${TYPES}. In chat, the model calls tools until it replies without a call.`),
  system_prompt: z
    .string()
    .optional()
    .describe('Opens every conversation that has no system message of its own.'),
  few_shot: z.array(messageSchema).default([]).describe('Example messages that come before the prompt.'),
  tools: z
    .array(
      z.string().refine((tool) => tool.startsWith(BUILTIN) || isUserCode(tool), 'must be ./file.ts#export'),
    )
    .default([])
    .describe('chat: the tools, each as ./file.ts#export. An export may be a list of tools.'),
});

export const envSchema = z.union([chatSchema, codingSchema]);

export type ChatConfig = z.output<typeof chatSchema>;
export type EnvConfig = z.output<typeof envSchema>;

export function isCoding(env: EnvConfig): env is z.output<typeof codingSchema> {
  return env.type === 'coding';
}
