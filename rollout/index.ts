/** The rollout layer: Task -> Trajectory. */
import { isCoding } from '../core/config/env.ts';
import type { EpisodeConfig } from '../core/config/episode.ts';
import type { Config } from '../core/config/schema.ts';
import type { Engine } from '../core/engine.ts';
import type { Demonstration } from '../core/messages.ts';
import type { PlayEpisode, Step } from '../core/trajectory.ts';
import { loadTokenizer } from '../model/tokenizer.ts';
import { demonstrationSteps } from './agent/demonstration.ts';
import { createPlayer } from './agent/loop.ts';
import type { Policy } from './agent/policy.ts';
import { TokenPolicy } from './agent/token-policy.ts';
import { openEnvironment } from './envs/index.ts';
import { withPreamble } from './envs/outfit.ts';
import type { Environment } from './envs/types.ts';
import { createRenderer } from './renderers/index.ts';
import { loadScorer } from './rewards/index.ts';
import type { Reward } from './rewards/types.ts';
import { loadTools } from './tools/index.ts';
import type { Tool } from './tools/tool.ts';

/** The values behind the keys that a config marks as given in code. */
export interface GivenCode {
  reward?: Reward;
  evalReward?: Reward;
  tools?: readonly Tool[];
  environment?: Environment;
}

export interface Rollout {
  /** Evaluation has its own sampling settings and reward. */
  players(policy: Policy): { train: PlayEpisode; evaluate: PlayEpisode };
  /** A conversation as the steps of an episode, opened as this rollout's episodes are. */
  demonstrate(policy: Pick<TokenPolicy, 'renderer'>, demonstration: Demonstration): Step[];
  close(): Promise<void>;
}

/** Loads and checks the rewards, tools, environment and sandboxes. It needs no model, so faults show early. */
export async function openRollout(config: Config, given: GivenCode = {}): Promise<Rollout> {
  const { type = 'environment', eval_type: evalType = type === 'random' ? 'environment' : undefined } =
    config.reward;
  const scorer = await loadScorer(type, 'reward.type', given.reward);
  const evalScorer = evalType ? await loadScorer(evalType, 'reward.eval_type', given.evalReward) : scorer;
  const chat = isCoding(config.env) ? { tools: [], few_shot: [] } : config.env;
  const tools = await loadTools(chat.tools, given.tools);
  const { environment, sandboxes } = await openEnvironment(config, tools, given.environment);

  return {
    players: (policy) => ({
      train: createPlayer({ policy, environment, scorer, settings: config.rollout }),
      evaluate: createPlayer({ policy, environment, scorer: evalScorer, settings: evalSettings(config) }),
    }),
    demonstrate({ renderer }, demonstration) {
      const messages = withPreamble(demonstration.messages, chat);
      const specs = demonstration.tools ?? tools.map(({ spec }) => spec);
      return demonstrationSteps(
        renderer,
        messages,
        specs,
        messages.length - demonstration.messages.length + 1,
      );
    },
    async close() {
      try {
        await environment.close?.();
      } finally {
        await sandboxes?.close();
      }
    },
  };
}

/** The policy that plays through `engine`, in the chat format of the model in `modelDir`. */
export async function openTokenPolicy(
  config: Config,
  engine: Engine,
  modelDir: string,
  warn?: (message: string) => void,
): Promise<TokenPolicy> {
  const renderer = createRenderer(await loadTokenizer(modelDir), config.renderer);
  return new TokenPolicy(engine, renderer, { maxContextTokens: config.rollout.max_context_tokens, warn });
}

function evalSettings({ rollout, eval: own }: Config): EpisodeConfig {
  return {
    ...rollout,
    temperature: own.temperature ?? rollout.temperature,
    top_p: own.top_p ?? rollout.top_p,
    top_k: own.top_k ?? rollout.top_k,
    max_new_tokens: own.max_new_tokens ?? rollout.max_new_tokens,
    ignore_eos: false,
  };
}
