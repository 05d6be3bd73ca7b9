/** Turns the decoder's output into tokens and their log-probs. */
import * as tf from '@tensorflow/tfjs';
import type { Sampling } from '../../../core/engine.ts';
import { uniformAt } from '../../../core/random.ts';
import { largest } from '../../../core/statistics.ts';
import type { Decoder } from '../../../model/decoder.ts';
import { headName } from '../../../model/parameters.ts';
import type { Tensors } from '../../../model/runtime/device.ts';
import { pick, rawOp } from '../../../model/runtime/ops.ts';
import { drawFromAll, drawFromTop } from './sampling.ts';

/** A request for the token after one of a step's tokens. */
export interface Draw {
  /** Indexes the step's tokens. */
  row: number;
  sampling: Sampling;
  seed: number;
  position: number;
  /** When scoring: the id to report on, in place of a drawn one. */
  givenId?: number;
}

export interface Drawn {
  id: number;
  logProb: number;
}

export const DRAW_INPUTS = {
  rows: ['int32', 'draws'],
  temperatures: ['float32', 'draws'],
  firstUniforms: ['float32', 'draws'],
  secondUniforms: ['float32', 'draws'],
  /** -1 where there is none. */
  givenIds: ['int32', 'draws'],
  /** The draws that keep to the likeliest ids, for which alone the vocabulary is sorted. */
  topDraws: ['int32', 'topDraws'],
  topK: ['int32', 'topDraws'],
  topP: ['float32', 'topDraws'],
  largestTopK: ['int32'],
} as const;

/** In a program: `hidden` is the last layer's output for the step's tokens. */
export function choose(decoder: Decoder, hidden: tf.Tensor, inputs: Tensors<typeof DRAW_INPUTS>) {
  const { rows, temperatures, firstUniforms, secondUniforms, givenIds, topDraws } = inputs;
  const features = decoder.normalise(tf.gather(hidden, rows)).div(temperatures.reshape([-1, 1]));
  const all = rawOp('LogSoftmax', decoder.multiply(features, [headName(decoder.architecture)]));
  const drawn = drawFromAll(all, [firstUniforms, secondUniforms]);
  const ids = tf.where(givenIds.less(tf.scalar(0, 'int32')), drawn, givenIds);
  const top = tf.gather(all, topDraws);
  const topIds = drawFromTop(top, tf.gather(firstUniforms, topDraws), inputs);
  return { ids, logProbs: pick(all, ids), topIds, topLogProbs: pick(top, topIds) };
}

/** The inputs of `choose`, and a function that gives each draw's result from its outputs. */
export function planDraws(draws: readonly Draw[], vocabSize: number) {
  const topDraws = [...draws.keys()].filter((i) => keepsToTop(draws[i]!.sampling));
  const limits = topDraws.map((i) => draws[i]!.sampling);
  const topK = limits.map(({ temperature, topK }) =>
    temperature === 0 ? 1 : Math.min(topK || vocabSize, vocabSize),
  );
  const inputs = {
    rows: new Int32Array(draws.map((draw) => draw.row)),
    temperatures: new Float32Array(draws.map((draw) => draw.sampling.temperature || 1)),
    firstUniforms: new Float32Array(draws.map((draw) => uniformAt(draw.seed, 2 * draw.position))),
    secondUniforms: new Float32Array(draws.map((draw) => uniformAt(draw.seed, 2 * draw.position + 1))),
    givenIds: new Int32Array(draws.map((draw) => draw.givenId ?? -1)),
    topDraws: new Int32Array(topDraws),
    topK: new Int32Array(topK),
    topP: new Float32Array(limits.map((sampling) => sampling.topP)),
    largestTopK: Math.max(1, largest(topK)),
  };

  function read(chosen: Record<keyof ReturnType<typeof choose>, ArrayLike<number>>): Drawn[] {
    const results = draws.map((_, i) => ({ id: chosen.ids[i]!, logProb: chosen.logProbs[i]! }));
    topDraws.forEach(
      (draw, i) => (results[draw] = { id: chosen.topIds[i]!, logProb: chosen.topLogProbs[i]! }),
    );
    return results;
  }

  return { inputs, read };
}

function keepsToTop({ temperature, topK, topP }: Sampling): boolean {
  return temperature === 0 || topK > 0 || topP < 1;
}
