export { evaluate, type Options, type Recipe, train } from './cli/library.ts';
export type { Evaluation, TrainResult } from './cli/run/index.ts';
export { loadConfig } from './core/config/load.ts';
export type { Config } from './core/config/schema.ts';
export { InfrastructureError, InputError } from './core/errors.ts';
export type { Message, ToolCall, ToolSpec } from './core/messages.ts';
export type { Score, Task, Trajectory } from './core/trajectory.ts';
export type { Environment, EnvironmentSession, Observation } from './rollout/envs/types.ts';
export type { Reward, RewardInput } from './rollout/rewards/types.ts';
export type { ExecResult, Sandbox } from './rollout/sandbox/types.ts';
export { defineTool, type Tool, type ToolContext } from './rollout/tools/tool.ts';
// The copy that tools' schemas are read with, so that a user's file needs no other dependency.
export { z } from 'zod';
