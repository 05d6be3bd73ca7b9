/** Samples -> Batch. Each micro-batch is a prefix tree: no padding, and a shared token is there once. */
import {
  LOSS_TERMS,
  perTerm,
  type Batch,
  type MicroBatch,
  type Sample,
  type Targets,
} from '../core/batch.ts';
import { buildPrefixTree, compareStreams, sharedLength } from '../core/prefix-tree.ts';

export interface PackOptions {
  /** The most nodes in a tree. A sample that is longer has a tree to itself. */
  microBatchTokens: number;
  temperature: number;
  onPolicy?: boolean;
}

interface Entry {
  sample: Sample;
  /** The positions that some loss term weighs. */
  trained: number[];
  /** The tokens that the model must read: all before the last trained one. */
  stream: Int32Array;
}

export function pack(samples: readonly Sample[], options: PackOptions): Batch {
  const entries = samples
    .map(toEntry)
    .filter((entry) => entry.trained.length > 0)
    .sort((a, b) => compareStreams(a.stream, b.stream));
  const microBatches = split(entries, options.microBatchTokens).map(toMicroBatch);
  const tokenCounts = perTerm((term) =>
    microBatches.reduce((total, { targets }) => total + targets.weights[term].filter(Boolean).length, 0),
  );
  return { microBatches, tokenCounts, temperature: options.temperature, onPolicy: options.onPolicy ?? false };
}

function toEntry(sample: Sample): Entry {
  const weights = LOSS_TERMS.flatMap((term) => sample.weights[term] ?? []);
  const trained = [];
  for (let position = 1; position < sample.ids.length; position++) {
    if (weights.some((termWeights) => termWeights[position] !== 0)) trained.push(position);
  }
  return { sample, trained, stream: sample.ids.subarray(0, trained.at(-1) ?? 0) };
}

/** Fills one tree after another, in sorted order, so that a cut repeats as few shared tokens as it can. */
function split(entries: readonly Entry[], budget: number): Entry[][] {
  const parts: Entry[][] = [];
  let size = Infinity;
  for (const [i, entry] of entries.entries()) {
    const added = entry.stream.length - (i > 0 ? sharedLength(entries[i - 1]!.stream, entry.stream) : 0);
    if (size + added > budget && added > 0) {
      parts.push([entry]);
      size = entry.stream.length;
    } else {
      parts.at(-1)!.push(entry);
      size += added;
    }
  }
  return parts;
}

function toMicroBatch(entries: readonly Entry[]): MicroBatch {
  const { tree, paths } = buildPrefixTree(entries.map((entry) => entry.stream));
  const collect = (valueAt: (sample: Sample, position: number, index: number) => number) =>
    entries.flatMap(({ sample, trained }, index) =>
      trained.map((position) => valueAt(sample, position, index)),
    );
  const targets: Targets = {
    nodes: Int32Array.from(collect((_sample, position, index) => paths[index]![position - 1]!)),
    ids: Int32Array.from(collect((sample, position) => sample.ids[position]!)),
    samples: Int32Array.from(collect((_sample, _position, index) => index)),
    samplerLogProbs: Float32Array.from(collect((sample, position) => sample.samplerLogProbs[position]!)),
    advantages: Float32Array.from(collect((sample, position) => sample.advantages[position]!)),
    weights: perTerm((term) =>
      Float32Array.from(collect((sample, position) => sample.weights[term]?.[position] ?? 0)),
    ),
  };
  return { sampleIds: entries.map((entry) => entry.sample.id), tree, targets };
}
