seed: 1
model:
  hybrid_override_pattern: "MM*-"
  vocab_size: 1024
  hidden_size: 64
  mamba_num_heads: 4
  mamba_head_dim: 32
  ssm_state_size: 16
  n_groups: 1
  num_attention_heads: 4
  num_key_value_heads: 1
  head_dim: 32
  intermediate_size: 128
  init_scheme: fan_in
  initializer_range: 1.0
attention: {kind: superlinear, top_k: 2, window: 1088, backward_factor: 4, forward_factor: 2, router_loss: needle}
data:
  tasks: {niah_single_1: 1, niah_single_2: 1, niah_multikey_1: 4}
optimizer: {lr: 3.0e-3, warmup: 20, schedule: constant}
stages:
  - {name: copy, length: 104, batch: 16, steps: 1500, attention: {kind: dense}, data: {tasks: [niah_single_2]}, until: {accuracy: 0.97, over: 20}}
  - {name: choose, length: 192, batch: 8, steps: 3000, attention: {kind: dense}, data: {tasks: [niah_multikey_1]}, until: {accuracy: 0.985}}
checkpoint: {every: 1000, keep: 3}
