# Fine-tunes Nemotron-3-Nano to Superlinear attention cheaply, with LoRA. The Mamba-2 and attention projections and the
# shared experts get adapters, and the search projections train in full. To adapt the routed experts too, add `experts`
# to the targets.
#
# The window and the spans have the paper's Extended settings. We chose everything else, and none of it has been tried
# on the real weights. Each step has 64 sequences, so 8, 16, 32 or 64 ranks all have equal work.
model:
  from: "hf://nvidia/NVIDIA-Nemotron-3-Nano-30B-A3B-BF16"  # or --set model.from=FOLDER
  # These sizes describe that model, so that `plan` works before you have downloaded it.
  <<: {hybrid_override_pattern: "MEMEM*EMEMEM*EMEMEM*EMEMEM*EMEMEM*EMEMEMEM*EMEMEMEME", vocab_size: 131072,
       hidden_size: 2688, mamba_num_heads: 64, mamba_head_dim: 64, ssm_state_size: 128, n_groups: 8,
       num_attention_heads: 32, num_key_value_heads: 2, head_dim: 128, n_routed_experts: 128, num_experts_per_tok: 6,
       moe_intermediate_size: 1856, moe_shared_expert_intermediate_size: 3712}
precision: bf16
lora: {rank: 16, alpha: 32, targets: [in_proj, out_proj, q_proj, k_proj, v_proj, o_proj, shared_experts]}
attention: {kind: superlinear, top_k: 2, window: 1088, backward_factor: 4, forward_factor: 2, router_loss: needle}
data:
  template: nemotron
  tasks: {niah_single_1: 21, niah_single_2: 21, niah_multikey_1: 21}
  wordings: [ruler, code, locker, ledger, reminder, record, ticket]
  keys: 16
  questions: 8
  # One sample in 64 is text, with loss on every token. The built-in prose is small, so put your own corpus here.
  file: {"builtin:prose": 1}
  validation: "builtin:held-out-prose"
optimizer: {lr: 2.0e-4, warmup: 10, schedule: constant}
stages:
  - {name: wide, length: 4k, steps: 50, batch: 64, micro_batch: 1, attention: {search_exponent: 1/3, span_exponent: 2/3}}
  - {length: 4k, steps: 50, batch: 64, micro_batch: 1}
  - {length: 16k, steps: 20, batch: 64, micro_batch: 1, optimizer: {warmup: 5}}
  - {length: 64k, steps: 10, batch: 64, optimizer: {lr: 1.0e-4, warmup: 2, schedule: cosine}}
validate_every: 25
checkpoint: {every: 10}
eval: {lengths: [4k, 16k, 64k, 256k], depths: 11}
