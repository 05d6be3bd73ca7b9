/** What the data buffer gives the trainer: Sample -> Batch. */

/** The terms that the trainer sums. It knows no algorithm beyond their per-token weights. */
export const LOSS_TERMS = ['policy', 'crossEntropy', 'kl'] as const;
export type LossTerm = (typeof LOSS_TERMS)[number];

export function perTerm<Value>(valueOf: (term: LossTerm) => Value): Record<LossTerm, Value> {
  return Object.fromEntries(LOSS_TERMS.map((term) => [term, valueOf(term)])) as Record<LossTerm, Value>;
}

/** One contiguous token stream. Every array has one entry a token; the first token is never trained. */
export interface Sample {
  /** Names the sample in messages. */
  id: string;
  ids: Int32Array;
  /** A `Role` for each token. */
  roles: Uint8Array;
  turns: Int32Array;
  /** 0 where the token was not sampled. */
  samplerLogProbs: Float32Array;
  /** -1 where the token was not sampled. */
  versions: Int32Array;
  advantages: Float32Array;
  /** A term's loss is its weighted sum over the optimiser step, divided by its number of non-zero weights. */
  weights: Partial<Record<LossTerm, Float32Array>>;
}

/** Token streams merged by common prefix, in depth-first order. Node `i` sees `j` when `j <= i < subtreeEnds[j]`. */
export interface PrefixTree {
  ids: Int32Array;
  /** Each node's position in its streams. */
  positions: Int32Array;
  /** -1 at a root. */
  parents: Int32Array;
  subtreeEnds: Int32Array;
}

/** The trained tokens of a tree, sample by sample and in order. Every array has one entry a token. */
export interface Targets {
  /** The node whose output predicts the token. */
  nodes: Int32Array;
  ids: Int32Array;
  /** Indexes `MicroBatch.sampleIds`. */
  samples: Int32Array;
  samplerLogProbs: Float32Array;
  advantages: Float32Array;
  weights: Record<LossTerm, Float32Array>;
}

export interface MicroBatch {
  sampleIds: string[];
  tree: PrefixTree;
  targets: Targets;
}

/** The data of one optimiser step. */
export interface Batch {
  microBatches: MicroBatch[];
  /** Each term's divisor, over all micro-batches. */
  tokenCounts: Record<LossTerm, number>;
  /** The temperature that the tokens were sampled at; 1 for supervised data. */
  temperature: number;
  /** Whether the current weights drew every trained token, so that the policy ratio starts at exactly 1. */
  onPolicy: boolean;
}
