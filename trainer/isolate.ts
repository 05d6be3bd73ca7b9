import { perTerm, type MicroBatch } from '../core/batch.ts';
import { buildPrefixTree } from '../core/prefix-tree.ts';

/** A micro-batch of one of `microBatch`'s samples alone, to find out which sample is at fault. */
export function isolateSample({ sampleIds, tree, targets }: MicroBatch, sample: number): MicroBatch {
  const [start, end] = [targets.samples.indexOf(sample), targets.samples.lastIndexOf(sample) + 1];
  const lastNode = targets.nodes[end - 1]!;
  const stream = new Int32Array(tree.positions[lastNode]! + 1);
  for (let node = lastNode; node >= 0; node = tree.parents[node]!)
    stream[tree.positions[node]!] = tree.ids[node]!;
  return {
    sampleIds: [sampleIds[sample]!],
    tree: buildPrefixTree([stream]).tree,
    targets: {
      nodes: targets.nodes.slice(start, end).map((node) => tree.positions[node]!),
      ids: targets.ids.slice(start, end),
      samples: new Int32Array(end - start),
      samplerLogProbs: targets.samplerLogProbs.slice(start, end),
      advantages: targets.advantages.slice(start, end),
      weights: perTerm((term) => targets.weights[term].slice(start, end)),
    },
  };
}
