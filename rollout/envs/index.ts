/** Turns the `env` section into an environment. */
import { type ChatConfig, isCoding } from '../../core/config/env.ts';
import { sandboxSchema } from '../../core/config/sandbox.ts';
import type { Config } from '../../core/config/schema.ts';
import { GIVEN_IN_CODE } from '../../core/config/sources.ts';
import { InputError } from '../../core/errors.ts';
import { isRecord } from '../../core/json.ts';
import { importReference } from '../../core/user-code.ts';
import type { SandboxProvider } from '../sandbox/types.ts';
import type { Tool } from '../tools/tool.ts';
import { createChatEnvironment } from './chat.ts';
import { outfit } from './outfit.ts';
import type { Environment } from './types.ts';

const RESTORE_MODES: readonly unknown[] = ['stateless', 'replay', 'snapshot', 'restart'];

export interface OpenEnvironment {
  environment: Environment;
  sandboxes: SandboxProvider | undefined;
}

/** The caller closes both the environment and the sandboxes. */
export async function openEnvironment(
  config: Config,
  tools: readonly Tool[],
  given?: Environment,
): Promise<OpenEnvironment> {
  const { env } = config;
  if (isCoding(env)) {
    const { createCodingEnvironment } = await import('./coding/index.ts');
    const sandboxes = await openSandboxes(config);
    const environment = createCodingEnvironment(env, sandboxes, { maxTurns: config.rollout.max_turns });
    return { environment, sandboxes };
  }
  const bare = env.type === 'chat' ? createChatEnvironment(tools) : await loadEnvironment(env, given);
  const sandboxes = config.sandbox && (await openSandboxes(config));
  return { environment: outfit(bare, env, sandboxes), sandboxes };
}

async function openSandboxes({ sandbox = sandboxSchema.parse({}), run }: Config): Promise<SandboxProvider> {
  return (await import('../sandbox/index.ts')).openSandboxes(sandbox, run.dir);
}

async function loadEnvironment({ type }: ChatConfig, given?: Environment): Promise<Environment> {
  const environment = type === GIVEN_IN_CODE && given ? given : await importReference(type, 'env.type');
  if (
    isRecord(environment) &&
    typeof environment.open === 'function' &&
    RESTORE_MODES.includes(environment.restore)
  ) {
    return environment as unknown as Environment;
  }
  throw new InputError(
    `env.type: ${type} is not an environment. It needs open(task), and restore: ${RESTORE_MODES.join(', ')}.`,
  );
}
