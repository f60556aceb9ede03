# Trains a small model that plays the part of a downloaded one. It has dense attention in two layers and a mixture of
# experts, and sees only short samples. Export it in bf16, and then fine-tune it with small-full.yaml or
# small-lora.yaml:
#
#   spantrain train small-dense --out runs/small-dense
#   spantrain export runs/small-dense --out runs/small-base --dtype bf16
seed: 1
model:
  hybrid_override_pattern: "MEM**E"
  vocab_size: 1024
  hidden_size: 64
  mamba_num_heads: 4
  mamba_head_dim: 32
  ssm_state_size: 16
  n_groups: 1
  conv_kernel: 12
  num_attention_heads: 2
  num_key_value_heads: 1
  head_dim: 32
  n_routed_experts: 4
  num_experts_per_tok: 2
  moe_intermediate_size: 32
  moe_shared_expert_intermediate_size: 32
  init_scheme: fan_in
  initializer_range: 0.3
attention: {kind: dense}
moe: {bias_rate: 1.0e-3, balance_weight: 1.0e-4}
data: {tasks: [niah_single_2]}
optimizer: {lr: 3.0e-3, schedule: constant, weight_decay: 0.1}
stages:
  - {name: copy, length: 128, min_length: 100, batch: 16, steps: 3000, until: {accuracy: 0.98, over: 20}}
  - {name: stretch, length: 512, min_length: 128, batch: 8, steps: 200, optimizer: {lr: 2.0e-3}}
  - {name: polish, length: 1536, min_length: 512, batch: 6, steps: 500, optimizer: {lr: 1.5e-3, schedule: cosine}}
checkpoint: {every: 500}
