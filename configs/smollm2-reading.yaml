# SmolLM2 learns to answer a question about one sentence in one word. It runs on a CPU.
model:
  path: HuggingFaceTB/SmolLM2-135M-Instruct

data:
  train: builtin:reading-train
  eval: builtin:reading-eval

reward:
  type: f1

rollout:
  groups_per_step: 2
  group_size: 8
  max_new_tokens: 16

train:
  steps: 40
  lr: 5e-5

eval:
  every: 10
  max_tasks: 64
