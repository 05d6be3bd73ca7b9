# GRPO on GSM8K with SmolLM2. It runs on a CPU, but a model this small learns little arithmetic.
model:
  path: HuggingFaceTB/SmolLM2-135M-Instruct

data:
  # grade_school_math/data/train.jsonl of github.com/openai/grade-school-math, as it is.
  train: gsm8k/train.jsonl

env:
  system_prompt: Solve the problem in a few short steps. End with the answer as a number.

reward:
  type: gsm8k

rollout:
  groups_per_step: 2
  group_size: 8
  max_new_tokens: 128

train:
  steps: 10
  lr: 1e-5
  micro_batch_tokens: 512 # keeps the run under 6 GB

eval:
  max_tasks: 64
