/** The embedded engine's side on the device: its own view of the weights, the KV cache, and the compiled step. */
import * as tf from '@tensorflow/tfjs';
import type { Sampling } from '../../../core/engine.ts';
import { uniformAt } from '../../../core/random.ts';
import type { Attend } from '../../../model/decoder.ts';
import { attention, attentionBias } from '../../../model/layers.ts';
import type { Model } from '../../../model/model.ts';
import { headName } from '../../../model/parameters.ts';
import type { Program, Tensors } from '../../../model/runtime/device.ts';
import { pick, rawOp, rowNumbers } from '../../../model/runtime/ops.ts';
import type { Variable } from '../../../model/runtime/variable.ts';
import { Layout, LAYOUT_INPUTS } from './layout.ts';
import type { CachedToken } from './prefix-cache.ts';
import { drawFromAll, drawFromTop } from './sampling.ts';
import { DecodingWeights } from './weights.ts';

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

const DRAW_INPUTS = {
  rows: ['int32', 'draws'],
  temperatures: ['float32', 'draws'],
  firstUniforms: ['float32', 'draws'],
  secondUniforms: ['float32', 'draws'],
  topK: ['int32', 'draws'],
  topP: ['float32', 'draws'],
  givenIds: ['int32', 'draws'],
} as const;

type DrawInputs = Tensors<typeof DRAW_INPUTS>;

/** The ways to choose a token. Each is a program of its own, since only `top` has to sort the vocabulary. */
const CHOOSERS = {
  all: (logProbs: tf.Tensor, draws: DrawInputs) =>
    drawFromAll(logProbs, [draws.firstUniforms, draws.secondUniforms]),
  top: (logProbs: tf.Tensor, draws: DrawInputs) =>
    drawFromTop(logProbs, draws.firstUniforms, draws.topK, draws.topP),
  given: (_logProbs: tf.Tensor, draws: DrawInputs) => draws.givenIds.add(tf.scalar(0, 'int32')),
};
type Chooser = keyof typeof CHOOSERS;

/** Queries in a block of attention: a group when decoding, and more along the chains of a prefill. */
const BLOCK_SIZE = { decode: 8, prefill: 64 };

export class Stepper {
  private readonly weights: DecodingWeights;
  private readonly cache: { keys: Variable; values: Variable }[];
  /** The last step's output, which the choosers read. */
  private readonly hidden: Variable;
  private readonly layout: Layout;
  private readonly choosers = new Map<
    Chooser,
    Program<typeof DRAW_INPUTS, { ids: tf.Tensor; logProbs: tf.Tensor }>
  >();
  private copyWeights!: Program<object, object>;
  private forward!: Program<typeof LAYOUT_INPUTS, object>;

  private constructor(
    private readonly model: Model,
    cacheTokens: number,
  ) {
    const { device, architecture } = model;
    this.weights = new DecodingWeights(model);
    const table = () =>
      device.variable([cacheTokens * architecture.kvHeads, architecture.headSize], device.computeType);
    this.cache = Array.from({ length: architecture.layers }, () => ({ keys: table(), values: table() }));
    this.hidden = device.variable([1, architecture.hiddenSize]);
    this.layout = new Layout(cacheTokens);
  }

  static async create(model: Model, cacheTokens: number): Promise<Stepper> {
    const stepper = new Stepper(model, cacheTokens);
    const { device } = model;
    stepper.copyWeights = await device.compile({}, () => stepper.weights.copyFromModel());
    stepper.forward = await device.compile(LAYOUT_INPUTS, (inputs) => {
      stepper.hidden.assign(
        stepper.weights.decoder().forward(inputs.ids, inputs.positions, stepper.cachedAttention(inputs)),
      );
    });
    for (const chooser of Object.keys(CHOOSERS) as Chooser[]) {
      stepper.choosers.set(
        chooser,
        await device.compile(DRAW_INPUTS, (draws) => stepper.choose(chooser, draws)),
      );
    }
    await device.runOnce(() =>
      stepper.cache.flatMap(({ keys, values }) => [keys, values]).forEach((table) => table.allocate()),
    );
    await stepper.takeWeights();
    return stepper;
  }

  /** Takes the model's current weights. */
  async takeWeights(): Promise<void> {
    await this.copyWeights({});
  }

  /** Writes the keys and values of `tokens`, whose ancestors are computed or among them, and makes the draws. */
  async step(tokens: readonly CachedToken[], draws: readonly Draw[]): Promise<Map<Draw, Drawn>> {
    const isPrefill = tokens.length > 4 * draws.length;
    await this.forward(this.layout.arrange(tokens, isPrefill ? BLOCK_SIZE.prefill : BLOCK_SIZE.decode));
    const results = new Map<Draw, Drawn>();
    for (const [chooser, program] of this.choosers) {
      const chosen = draws.filter((draw) => chooserOf(draw) === chooser);
      if (chosen.length === 0) continue;
      const { ids, logProbs } = await program(drawInputs(chosen, this.model.architecture.vocabSize));
      chosen.forEach((draw, i) => results.set(draw, { id: ids[i]!, logProb: logProbs[i]! }));
    }
    return results;
  }

  private cachedAttention(inputs: Tensors<typeof LAYOUT_INPUTS>): Attend {
    const { kvHeads, headSize } = this.model.architecture;
    const [blocks, keyCount] = inputs.keySlots.shape as [number, number];
    // A slot has one row of the cache for each key head.
    const [stride, heads] = [tf.scalar(kvHeads, 'int32'), tf.range(0, kvHeads, 1, 'int32')];
    const writtenRows = inputs.slots.mul(stride).reshape([-1, 1]).add(heads).reshape([-1]);
    const keyRows = inputs.keySlots
      .mul(stride)
      .reshape([blocks, 1, keyCount])
      .add(heads.reshape([-1, 1]));

    const query = tf.range(0, inputs.queries.shape[1]!, 1, 'int32').reshape([-1, 1]);
    const [first, end] = [inputs.firstQueries, inputs.endQueries].map((bound) =>
      bound.reshape([blocks, 1, keyCount]),
    );
    const bias = attentionBias(query.greaterEqual(first!).logicalAnd(query.less(end!)));
    const tokenRows = rowNumbers(inputs.ids);

    return (q, k, v, layer) => {
      const { keys, values } = this.cache[layer]!;
      keys.writeRows(writtenRows, k.reshape([-1, headSize]));
      values.writeRows(writtenRows, v.reshape([-1, headSize]));
      const mixed = attention(
        tf.gather(q, inputs.queries),
        keys.readRows(keyRows),
        values.readRows(keyRows),
        bias,
      );
      return tf.gather(mixed.reshape([-1, ...q.shape.slice(1)]), tokenRows);
    };
  }

  private choose(chooser: Chooser, draws: DrawInputs) {
    const decoder = this.weights.decoder();
    const features = decoder
      .normalise(this.hidden.readRows(draws.rows))
      .div(draws.temperatures.reshape([-1, 1]));
    const logProbs = rawOp('LogSoftmax', decoder.multiply(features, [headName(decoder.architecture)]));
    const ids = CHOOSERS[chooser](logProbs, draws);
    return { ids, logProbs: pick(logProbs, ids) };
  }
}

function chooserOf({ givenId, sampling }: Draw): Chooser {
  if (givenId !== undefined) return 'given';
  return sampling.temperature === 0 || sampling.topK > 0 || sampling.topP < 1 ? 'top' : 'all';
}

function drawInputs(draws: readonly Draw[], vocabSize: number) {
  const topK = ({ temperature, topK }: Sampling) =>
    temperature === 0 ? 1 : Math.min(topK || vocabSize, vocabSize);
  return {
    rows: Int32Array.from(draws, (draw) => draw.row),
    temperatures: Float32Array.from(draws, (draw) => draw.sampling.temperature || 1),
    firstUniforms: Float32Array.from(draws, (draw) => uniformAt(draw.seed, 2 * draw.position)),
    secondUniforms: Float32Array.from(draws, (draw) => uniformAt(draw.seed, 2 * draw.position + 1)),
    topK: Int32Array.from(draws, (draw) => topK(draw.sampling)),
    topP: Float32Array.from(draws, (draw) => draw.sampling.topP),
    givenIds: Int32Array.from(draws, (draw) => draw.givenId ?? 0),
  };
}
