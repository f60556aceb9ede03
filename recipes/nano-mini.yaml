# A model for timing. It has Nemotron-3-Nano's kinds of layer, head sizes and state size, but is narrow and has only
# ten layers. docs/performance.md uses it.
#
#   spantrain bench step --recipe nano-mini --length 16k
seed: 1
model:
  hybrid_override_pattern: "MEM*EMEM*E"
  vocab_size: 4096
  hidden_size: 256
  mamba_num_heads: 8
  mamba_head_dim: 64
  ssm_state_size: 128
  n_groups: 1
  chunk_size: 128
  num_attention_heads: 8
  num_key_value_heads: 1
  head_dim: 128
  n_routed_experts: 16
  num_experts_per_tok: 2
  moe_intermediate_size: 192
  moe_shared_expert_intermediate_size: 384
  routed_scaling_factor: 2.5
attention: {kind: superlinear, top_k: 2, window: 1088, backward_factor: 4, forward_factor: 2}
data:
  tasks: [niah_single_2]
stages:
  - {length: 4k, steps: 4, batch: 1}
