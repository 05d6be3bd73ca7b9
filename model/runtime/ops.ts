/** What compiled programs need beyond tfjs: TensorFlow's other ops, loops and ordering. */
import * as tf from '@tensorflow/tfjs';
import { DType } from './proto.ts';
import { activeRecorder, tensorOf, valueOf } from './recording.ts';
import { nodeBackend } from './tensorflow.ts';

/** Any TensorFlow op, by name. It has no gradient. */
export function rawOpOutputs(type: string, inputs: readonly tf.Tensor[]): tf.Tensor[] {
  return activeRecorder().apply(type, inputs.map(valueOf)).map(tensorOf);
}

export function rawOp(type: string, inputs: readonly tf.Tensor[]): tf.Tensor {
  return rawOpOutputs(type, inputs)[0]!;
}

/** The integers from `start` to before `end`, as an axis whose size is open. */
export function range(start: tf.Tensor, end: tf.Tensor): tf.Tensor {
  return rawOp('Range', [start, end, tf.scalar(1, 'int32')]);
}

/** The integers from `offsets[index]` to before `offsets[index + 1]`. */
export function segment(offsets: tf.Tensor, index: tf.Tensor): tf.Tensor {
  return range(tf.gather(offsets, index), tf.gather(offsets, index.add(tf.scalar(1, 'int32'))));
}

/** The run-time size of the first axis. */
export function lengthOf(x: tf.Tensor): tf.Tensor {
  return tf.scalar(x.shape[0], 'int32');
}

/** The number of each row of `x`. */
export function rowNumbers(x: tf.Tensor): tf.Tensor {
  return tf.range(0, x.shape[0], 1, 'int32');
}

/** The entry of each row of `table` that `columns` names. */
export function pick(table: tf.Tensor, columns: tf.Tensor): tf.Tensor {
  return tf.gather(table, columns, 1, 1);
}

/** Where a boolean vector is true, as an axis whose size is open. */
export function indicesOf(mask: tf.Tensor): tf.Tensor {
  const recorder = activeRecorder();
  const wide = recorder.apply('Where', [valueOf(mask)]);
  return tensorOf(recorder.apply('Cast', wide, { DstT: { type: DType.int32 } })[0]!).reshape([-1]);
}

/** `stack[index]`. Unlike a gather, it shares the stack's memory. */
export function entry(stack: tf.Tensor, index: tf.Tensor): tf.Tensor {
  const shape = stack.shape.slice(1);
  const begin = index.mul(tf.tensor1d([1, ...shape.map(() => 0)], 'int32'));
  return rawOp('Slice', [stack, begin, tf.tensor1d([1, ...shape], 'int32')]).reshape(shape);
}

/** `target` with `values[i]` added to row `rows[i]`. */
export function addRows(target: tf.Tensor, rows: tf.Tensor, values: tf.Tensor): tf.Tensor {
  return rawOp('TensorScatterAdd', [target, rows.reshape([-1, 1]), values]);
}

/**
 * As `addRows`, but it overwrites `total`, which must be a loop's state that began as zeros of its own. On a
 * CPU that takes a quarter of the time. On a GPU the overwriting op would lose updates to a row that is named twice.
 */
export function accumulateRows(total: tf.Tensor, rows: tf.Tensor, values: tf.Tensor): tf.Tensor {
  if (nodeBackend().binding.isUsingGpuDevice()) return addRows(total, rows, values);
  return rawOp('InplaceAdd', [total, rows.reshape([-1]), values]);
}

/** Runs `body` `count` times, each on the float tensors that the last one gave. Its temporaries do not pile up. */
export function loop<const State extends readonly tf.Tensor[]>(
  count: tf.Tensor,
  initial: State,
  body: (index: tf.Tensor, state: State) => State,
): State {
  const results = activeRecorder().loop(valueOf(count), initial.map(valueOf), (index, state) =>
    body(tensorOf(index), state.map(tensorOf) as readonly tf.Tensor[] as State).map(valueOf),
  );
  return results.map(tensorOf) as readonly tf.Tensor[] as State;
}

/**
 * Holds back the ops of `build` until `tensors` and all writes recorded so far are done. A graph otherwise runs
 * each op as soon as its inputs exist, and would keep the results of a whole backward pass at once.
 */
export function after<Result>(tensors: readonly tf.Tensor[], build: () => Result): Result {
  const recorder = activeRecorder();
  const ops = tensors.map((tensor) => recorder.edgeOf(valueOf(tensor)).op);
  return recorder.builder.after([...ops, recorder.builder.joinEffects()], build);
}
