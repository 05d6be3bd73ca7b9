// Everything that the set-up downloads. Cache folders are named after the versions, so change those together.

export const TENSORFLOW_VERSION = '2.21.0';

export const TENSORFLOW_WHEELS = {
  cpu: {
    file: 'tensorflow_cpu-2.21.0-cp311-cp311-manylinux_2_27_x86_64.whl',
    sha256: '2b847d217b02ee7731ed91431daf3250daa0196c3c94614d23be27232e6e5b6c',
    megabytes: 274,
  },
  cuda: {
    file: 'tensorflow-2.21.0-cp311-cp311-manylinux_2_27_x86_64.whl',
    sha256: '9056fbc9ba04235810b71ae6cbd958a196e8804fb53bbcffbf3e23b56155f124',
    megabytes: 572,
  },
};

/** In the order of loading. */
export const TENSORFLOW_LIBRARIES = ['libtensorflow_framework.so.2', 'libtensorflow_cc.so.2'];

export const BINDING_PACKAGE = {
  name: '@tensorflow/tfjs-node-gpu',
  version: '4.22.0',
  file: 'tensorflow-tfjs-node-gpu-4.22.0.tgz',
  sha256: 'afd5599ee1662e732c00a0ad1f52a3d001bdc118a1f44bd592a0a0ebf2daa4c7',
};

export const BINDING_FILE = 'tfjs_binding.node';

/** In the order of loading. Once one is loaded, TensorFlow finds it by name, whatever LD_LIBRARY_PATH says. */
export const NVIDIA_LIBRARIES = [
  'cuda_runtime/lib/libcudart.so.12',
  'nvjitlink/lib/libnvJitLink.so.12',
  'cuda_nvrtc/lib/libnvrtc.so.12',
  'cuda_cupti/lib/libcupti.so.12',
  'cublas/lib/libcublasLt.so.12',
  'cublas/lib/libcublas.so.12',
  'cusparse/lib/libcusparse.so.12',
  'cusolver/lib/libcusolver.so.11',
  'cufft/lib/libcufft.so.11',
  'curand/lib/libcurand.so.10',
  'cudnn/lib/libcudnn.so.9',
  'nccl/lib/libnccl.so.2',
];

/** The `and-cuda` extra of the CUDA wheel. */
export const NVIDIA_WHEELS = [];
