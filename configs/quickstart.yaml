# A tiny model learns to look an order up with a tool, and to answer from the reply. Nothing is downloaded.
model:
  path: builtin:tiny

data:
  train: builtin:orders-train
  eval: builtin:orders-eval # orders that training never sees
  sft: builtin:orders-sft # teaches the format, but not which word of the reply is the answer

env:
  tools: [builtin:look_up]

reward:
  type: environment # 1 if the last reply is the label

renderer:
  describe_tools: false # this model cannot read a description

rollout:
  groups_per_step: 16
  group_size: 8
  max_new_tokens: 8
  max_turns: 2

train:
  steps: 60
  lr: 5e-4
  sft:
    steps: 200
    batch_size: 32
    lr: 3e-3
    lr_warmup_steps: 10
    lr_schedule: cosine

eval:
  every: 10
