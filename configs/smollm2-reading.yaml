# SmolLM2 learns to answer a question about one sentence in one word. It runs on a CPU.
model:
  path: HuggingFaceTB/SmolLM2-135M-Instruct

data:
  train: builtin:reading-train
  eval: builtin:reading-eval

reward:
  type: f1

rollout:
  groups_per_step: 4
  group_size: 8
  max_new_tokens: 16

train:
  steps: 50
  lr: 5e-5
  lr_schedule: linear
  min_lr_ratio: 0.3

eval:
  every: 25
  max_tasks: 128
