/** Points tfjs at a `Recorder`: while one is active, tfjs ops add to a graph and compute nothing. */
import * as tf from '@tensorflow/tfjs';
import { DType, type Attr, type Attrs } from './proto.ts';
import type { Recorder, Value } from './recorder.ts';
import { nodeBackend, type Binding, type OpAttr, type TensorHandle } from './tensorflow.ts';

interface RecordingBinding extends Binding {
  recorder: Recorder;
  values: Value[];
}

/** Calls `build` with tfjs-node's addon replaced by `recorder`. Every tensor made meanwhile is disposed. */
export function record<Result>(recorder: Recorder, build: () => Result): Result {
  const backend = nodeBackend();
  const native = backend.binding;
  const values: Value[] = [];
  const overrides: Partial<RecordingBinding> = {
    recorder,
    values,
    createTensor: (shape, dtype, constant) => values.push({ shape, dtype, constant }) - 1,
    deleteTensor: () => {},
    tensorDataSync: () => {
      throw new Error('A tensor has no values while it is being compiled; use tfjs ops on it instead.');
    },
    executeOp: (type, attrs, inputIds) => {
      const inputs = inputIds.map((id) => values[id]!);
      return recorder.apply(type, inputs, convertAttrs(attrs, native)).map(handleOf);
    },
  };
  backend.binding = Object.create(native, Object.getOwnPropertyDescriptors(overrides)) as Binding;
  tf.engine().startScope('record');
  try {
    return build();
  } finally {
    tf.engine().endScope();
    backend.binding = native;
  }
}

export function activeRecorder(): Recorder {
  return activeBinding().recorder;
}

export function valueOf(tensor: tf.Tensor): Value {
  return activeBinding().values[nodeBackend().getInputTensorIds([tensor])[0]!]!;
}

export function tensorOf(value: Value): tf.Tensor {
  return nodeBackend().createOutputTensor(handleOf(value));
}

function activeBinding(): RecordingBinding {
  const { binding } = nodeBackend();
  if (!('recorder' in binding)) throw new Error('This op exists only in compiled programs.');
  return binding as RecordingBinding;
}

/** tfjs has no bfloat16, and is told float32; the recorder converts where needed. */
function handleOf(value: Value): TensorHandle {
  const dtype = value.dtype === DType.bfloat16 ? DType.float32 : value.dtype;
  return { id: activeBinding().values.push(value) - 1, shape: value.shape, dtype };
}

/** Leaves out `T`, which TensorFlow infers from the inputs as they really are. */
function convertAttrs(attrs: OpAttr[], binding: Binding): Attrs {
  const fields = {
    [binding.TF_ATTR_STRING]: 's',
    [binding.TF_ATTR_INT]: 'i',
    [binding.TF_ATTR_FLOAT]: 'f',
    [binding.TF_ATTR_BOOL]: 'b',
    [binding.TF_ATTR_TYPE]: 'type',
  };
  const converted: Attrs = {};
  for (const { name, type, value } of attrs) {
    const field = fields[type];
    if (!field || Array.isArray(value)) throw new Error(`The op attribute ${name} cannot be compiled.`);
    if (name !== 'T') converted[name] = { [field]: value } as Attr;
  }
  return converted;
}
