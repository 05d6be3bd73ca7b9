/** `train` and `evaluate` as library calls, whose config may hold functions and rows where a file holds their names. */
import { resolveConfig } from '../core/config/load.ts';
import type { ConfigInput } from '../core/config/schema.ts';
import { GIVEN_IN_CODE } from '../core/config/sources.ts';
import type { GivenData } from '../databuffer/tasks/index.ts';
import type { Environment } from '../rollout/envs/types.ts';
import type { GivenCode } from '../rollout/index.ts';
import type { Reward } from '../rollout/rewards/types.ts';
import type { Tool } from '../rollout/tools/tool.ts';
import type { Evaluation, RunOptions, TrainResult } from './run/index.ts';

type Section<Name extends keyof ConfigInput> = NonNullable<ConfigInput[Name]>;
type With<Base, Changes> = Omit<Base, keyof Changes> & Changes;
type Rows = string | Iterable<object>;
type CodingSection = Extract<Section<'env'>, { type: 'coding' }>;

/** A config, in which tasks, rewards, tools and the environment may also be given as values. */
export type Recipe = With<
  ConfigInput,
  {
    data: With<Section<'data'>, { train?: Rows; eval?: Rows; sft?: Rows }>;
    reward?: With<Section<'reward'>, { type?: string | Reward; eval_type?: string | Reward }>;
    env?:
      | CodingSection
      | With<
          Exclude<Section<'env'>, CodingSection>,
          { type?: string | Environment; tools?: (string | Tool)[] }
        >;
  }
>;

export type Options = Omit<RunOptions, keyof GivenCode | keyof GivenData>;

/** Trains a model, or resumes the run in `run.dir`. */
export async function train(recipe: Recipe, options: Options = {}): Promise<TrainResult> {
  const { config, given } = separate(recipe);
  return (await import('./run/index.ts')).train(config, { ...options, ...given });
}

/** Rolls out and scores, with no training. */
export async function evaluate(recipe: Recipe, options: Options = {}): Promise<Evaluation> {
  const { config, given } = separate(recipe);
  return (await import('./run/index.ts')).evaluate(config, { ...options, ...given });
}

const isValue = <T>(given: string | T | undefined): given is T => given != null && typeof given !== 'string';
const valueOf = <T>(given: string | T | undefined) => (isValue(given) ? given : undefined);
const nameOf = (given: unknown) => (isValue(given) ? GIVEN_IN_CODE : given);

/** Takes the values out, since a config is saved and compared as JSON. */
function separate(recipe: Recipe) {
  const { data = {}, reward = {}, env = {} } = recipe;
  const tools: (string | Tool)[] | undefined = env.tools;
  const config = resolveConfig({
    ...recipe,
    data: { ...data, train: nameOf(data.train), eval: nameOf(data.eval), sft: nameOf(data.sft) },
    reward: { ...reward, type: nameOf(reward.type), eval_type: nameOf(reward.eval_type) },
    env: { ...env, type: nameOf(env.type), tools: tools?.map(nameOf) },
  });
  const given: GivenCode & GivenData = {
    rows: { train: valueOf(data.train), eval: valueOf(data.eval), sft: valueOf(data.sft) },
    reward: valueOf(reward.type),
    evalReward: valueOf(reward.eval_type),
    tools: tools?.filter(isValue<Tool>),
    environment: valueOf(env.type),
  };
  return { config, given };
}
