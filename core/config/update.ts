import { z } from 'zod';

const beta = z.number().min(0).lt(1);

/** The keys under `train` that shape one optimiser step. */
export const updateSchema = z.strictObject({
  lr: z.number().nonnegative().default(1e-6).describe('The peak learning rate.'),
  lr_schedule: z
    .enum(['constant', 'linear', 'cosine'])
    .default('constant')
    .describe('How the learning rate falls after its warm-up.'),
  lr_warmup_steps: z.int().nonnegative().default(0).describe('Steps over which the learning rate rises.'),
  min_lr_ratio: z.number().min(0).max(1).default(0).describe('Where the schedule ends, as a share of lr.'),
  adam_beta1: beta.default(0.9).describe("The decay of AdamW's mean gradient."),
  adam_beta2: beta.default(0.999).describe("The decay of AdamW's mean squared gradient."),
  adam_epsilon: z.number().positive().default(1e-8).describe("Added to AdamW's divisor."),
  weight_decay: z.number().nonnegative().default(0).describe('Decoupled decay of the weight matrices.'),
  max_grad_norm: z
    .number()
    .nonnegative()
    .default(1)
    .describe('Gradients are clipped to this norm; 0 is off.'),
  clip_low: z.number().positive().default(0.2).describe('The policy ratio is clipped below at 1 - clip_low.'),
  clip_high: z
    .number()
    .positive()
    .default(0.2)
    .describe('The policy ratio is clipped above at 1 + clip_high.'),
  kl_coef: z.number().nonnegative().default(0).describe('The weight of the KL to the frozen reference.'),
  off_policy: z
    .strictObject({
      correction: z
        .enum(['clip', 'truncate', 'mask', 'none'])
        .default('clip')
        .describe(
          "clip: PPO's ratio is taken against the sampler. truncate and mask: decoupled PPO, with the " +
            'importance weight clamped to, or zeroed outside, its bounds. none: tokens count as on-policy.',
        ),
      level: z.enum(['token', 'sequence']).default('token').describe('What one importance weight covers.'),
      min_weight: z.number().nonnegative().default(0).describe('The lower bound of an importance weight.'),
      max_weight: z.number().positive().default(2).describe('The upper bound of an importance weight.'),
    })
    .refine((bounds) => bounds.min_weight < bounds.max_weight, 'min_weight must be below max_weight')
    .prefault({})
    .describe('How tokens that other weights sampled are corrected for.'),
  micro_batch_tokens: z
    .int()
    .positive()
    .default(2048)
    .describe('The most tokens in one forward pass, shared ones counted once. A longer sample runs alone.'),
  recompute: z
    .enum(['auto', 'always', 'never'])
    .default('auto')
    .describe("Recompute each layer in the backward pass, to save memory. auto decides by a pass's size."),
  memory_gb: z
    .number()
    .positive()
    .optional()
    .describe("A run whose estimated peak is above this is refused. By default, the device's memory."),
});

export type UpdateConfig = z.output<typeof updateSchema>;
