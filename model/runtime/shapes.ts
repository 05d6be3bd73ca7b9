/**
 * Shapes while recording. tfjs knows only fixed shapes, so a size that is open until run time is stood in for by a
 * large prime. Reshaping and broadcasting only ever multiply sizes, so factoring a number tells which open sizes
 * it holds. Sums of sizes are not recognised: recorded code must not concatenate, pad or slice along an open axis.
 */
import type { CApi } from './c-api.ts';
import { Graph, type HostArray } from './graph.ts';
import { DType, type Attrs } from './proto.ts';

/** Above any number of heads, and small enough that the product of two fits in an int32. */
const FIRST_STAND_IN = 30_011;

function isPrime(n: number): boolean {
  for (let factor = 2; factor * factor <= n; factor++) if (n % factor === 0) return false;
  return true;
}

/** The smallest stand-in that divides none of `taken`. */
export function freeStandIn(taken: readonly number[]): number {
  let candidate = FIRST_STAND_IN;
  while (!isPrime(candidate) || taken.some((size) => size % candidate === 0)) candidate++;
  return candidate;
}

/** Splits `size` into the stand-ins that it is a multiple of, and a fixed factor. */
export function factorise(size: number, standIns: Iterable<number>): { open: number[]; fixed: number } {
  const open = [];
  let fixed = size;
  for (const standIn of standIns) {
    for (; fixed > 0 && fixed < 2 ** 31 && fixed % standIn === 0; fixed /= standIn) open.push(standIn);
  }
  return { open, fixed };
}

export interface Signature {
  dtype: number;
  shape: number[];
  constant?: HostArray;
}

/** Asks TensorFlow what an op would give for inputs of fixed shapes, in a graph that never runs. */
export class ShapeOracle {
  private readonly graph: Graph;
  private readonly answers = new Map<string, Signature[]>();

  constructor(api: CApi) {
    this.graph = new Graph(api);
  }

  outputsOf(type: string, inputs: readonly Signature[], attrs: Attrs): Signature[] {
    const known = inputs.map(({ dtype, shape, constant }) => ({
      dtype,
      shape,
      constant: dtype === DType.int32 && shape.length < 2 ? constant : undefined,
    }));
    const question = [type, JSON.stringify(attrs), ...known.map((input) => Object.values(input).join(':'))];
    const key = question.join('|');
    let answer = this.answers.get(key);
    if (!answer) {
      const standIns = known.map(({ dtype, shape, constant }) =>
        constant ? this.graph.constant(dtype, shape, constant) : this.graph.placeholder(dtype, shape),
      );
      answer = this.graph.describe(this.graph.add(type, standIns, attrs));
      this.answers.set(key, answer);
    }
    return answer;
  }

  dispose(): void {
    this.graph.dispose();
  }
}
