/** Tools: typed functions that the model can call. */
import { z } from 'zod';
import { InputError, messageOf } from '../../core/errors.ts';
import { isRecord } from '../../core/json.ts';
import type { Message, ToolCall, ToolSpec } from '../../core/messages.ts';
import { listProblems } from '../../core/problems.ts';
import type { Task } from '../../core/trajectory.ts';
import type { Sandbox } from '../sandbox/types.ts';

export interface ToolContext {
  /** The episode's own copy of its task. */
  task: Task;
  /** Fires when the episode is cancelled or out of time. */
  signal: AbortSignal;
  /** The episode's sandbox, if the config has a `sandbox` section. */
  sandbox?: Sandbox;
}

export interface ToolDefinition<Parameters extends z.ZodObject> {
  name: string;
  description: string;
  parameters: Parameters;
  /**
   * The model reads a returned string as it is, and anything else as JSON. It also reads what is thrown, except
   * an `InfrastructureError`, which fails the episode.
   */
  run: (args: z.output<Parameters>, context: ToolContext) => unknown;
}

export interface Tool {
  readonly spec: ToolSpec;
  /** Checks the arguments, and gives what the model reads. */
  call(args: unknown, context: ToolContext): Promise<string>;
}

/** Errors are told by name, since a user's file may have loaded its own copy of their classes. */
const NOT_THE_MODELS_FAULT = ['InfrastructureError', 'FatalError', 'InputError'];

/**
 * @example
 * defineTool({
 *   name: 'add',
 *   description: 'Adds two numbers.',
 *   parameters: z.object({ a: z.number(), b: z.number() }),
 *   run: ({ a, b }) => a + b,
 * });
 */
export function defineTool<Parameters extends z.ZodObject>(definition: ToolDefinition<Parameters>): Tool {
  const { name, description, parameters, run } = definition;
  if (!/^[\w.-]+$/.test(name)) {
    throw new InputError(`A tool cannot be named "${name}". Use letters, digits, _, . and - only.`);
  }
  const jsonSchema = { ...z.toJSONSchema(parameters, { io: 'input' }) };
  delete jsonSchema.$schema;
  return {
    spec: { name, description, parameters: jsonSchema },
    async call(args, context) {
      const parsed = await parameters.safeParseAsync(args);
      if (!parsed.success) {
        const problems = listProblems(parsed.error.issues, args).map(
          ({ path, complaint = 'is unknown.' }) => `${path.join('.') || 'The arguments'} ${complaint}`,
        );
        throw new Error(`invalid arguments for ${name}: ${problems.join(' ')}`);
      }
      const result = await run(parsed.data, context);
      return typeof result === 'string' ? result : (JSON.stringify(result, bigIntAsText) ?? '');
    },
  };
}

const bigIntAsText = (_key: string, value: unknown) => (typeof value === 'bigint' ? String(value) : value);

export function isTool(value: unknown): value is Tool {
  return isRecord(value) && isRecord(value.spec) && typeof value.call === 'function';
}

/** Answers one call with a tool message. Whatever the model got wrong becomes an error that it reads. */
export async function answerCall(
  tools: readonly Tool[],
  call: ToolCall,
  context: ToolContext,
): Promise<Message> {
  const content = await runCall(tools, call, context).catch((error: unknown) => {
    if (context.signal.aborted || (error instanceof Error && NOT_THE_MODELS_FAULT.includes(error.name)))
      throw error;
    return `Error: ${messageOf(error)}`;
  });
  return { role: 'tool', content, tool_call_id: call.id, name: call.function.name };
}

async function runCall(tools: readonly Tool[], call: ToolCall, context: ToolContext): Promise<string> {
  const { name, arguments: json } = call.function;
  const tool = tools.find(({ spec }) => spec.name === name);
  if (!tool) {
    const fault = name ? `there is no tool named ${name}` : 'malformed tool call';
    throw new Error(`${fault}. The tools are: ${tools.map(({ spec }) => spec.name).join(', ')}.`);
  }
  return tool.call(parseArguments(name, json), context);
}

function parseArguments(name: string, json: string): unknown {
  try {
    return JSON.parse(json.trim() || '{}');
  } catch {
    // The parser's own words differ between versions of Node, and the model would be trained on them.
    throw new Error(`the arguments of ${name} are not valid JSON.`);
  }
}
