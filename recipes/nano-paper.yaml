# `nano-extended`, trained as the paper describes: on needle tasks alone, with a search that learns only through the
# gate. It is for reproducing the paper. Our small models did not learn to search in this way (docs/results.md), and it
# has not been tried on the real weights.
#
# The run needs many ranks (docs/cluster.md). Each step has 64 sequences, so 8, 16, 32 or 64 ranks all have equal work.
model:
  from: "hf://nvidia/NVIDIA-Nemotron-3-Nano-30B-A3B-BF16"  # or --set model.from=FOLDER
  # These sizes describe that model, so that `plan` works before you have downloaded it.
  <<: {hybrid_override_pattern: "MEMEM*EMEMEM*EMEMEM*EMEMEM*EMEMEM*EMEMEMEM*EMEMEMEME", vocab_size: 131072,
       hidden_size: 2688, mamba_num_heads: 64, mamba_head_dim: 64, ssm_state_size: 128, n_groups: 8,
       num_attention_heads: 32, num_key_value_heads: 2, head_dim: 128, n_routed_experts: 128, num_experts_per_tok: 6,
       moe_intermediate_size: 1856, moe_shared_expert_intermediate_size: 3712}
precision: bf16
attention: {kind: superlinear, top_k: 2, window: 1088, backward_factor: 4, forward_factor: 2,
            search_exponent: 0.5, span_exponent: 0.5, router_loss: none}
data:
  template: nemotron
  tasks: [niah_single_1, niah_single_2, niah_multikey_1]
  validation: "builtin:held-out-prose"
optimizer: {lr: 2.0e-5, betas: [0.9, 0.95], warmup: 10, schedule: constant}
stages:
  - {name: wide, length: 4k, steps: 100, batch: 64, micro_batch: 4,
     attention: &wide {search_exponent: 1/3, span_exponent: 2/3}}
  - {length: 4k, steps: 100, batch: 64, micro_batch: 4}
  - {name: wide, length: 8k, steps: 30, batch: 64, micro_batch: 2, attention: *wide}
  - {length: 8k, steps: 30, batch: 64, micro_batch: 2}
  - {name: wide, length: 16k, steps: 20, batch: 64, micro_batch: 1, attention: *wide}
  - {length: 16k, steps: 20, batch: 64, micro_batch: 1}
  - {length: 32k, steps: 20, batch: 64, micro_batch: 1, optimizer: {lr: 1.0e-5, warmup: 5}}
  - {length: 64k, steps: 20, batch: 64, optimizer: {lr: 1.0e-5, warmup: 5, schedule: cosine}}
validate_every: 50
checkpoint: {every: 50, keep: 2}
eval: {lengths: [4k, 8k, 16k, 32k, 64k, 128k, 256k], depths: 11}
