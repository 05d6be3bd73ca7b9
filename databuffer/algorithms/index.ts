import type { AlgorithmConfig } from '../../core/config/algorithm.ts';
import { grpo } from './grpo.ts';
import type { Algorithm } from './types.ts';

export const ALGORITHMS: Record<AlgorithmConfig['type'], Algorithm> = { grpo };
