# Fine-tunes the model of small-dense.yaml to Superlinear attention, up to 16K tokens. Only LoRA adapters and the search
# projections train. The stages are a shorter form of those in demo.yaml.
#
#   spantrain train small-lora --out runs/small-lora --set model.from=runs/small-base
seed: 1
model:
  from: ../runs/small-base # see small-dense.yaml
  # These sizes describe that model, so that `plan` works before you have trained it.
  <<: {hybrid_override_pattern: "MEM**E", vocab_size: 1024, hidden_size: 64, mamba_num_heads: 4, mamba_head_dim: 32,
       ssm_state_size: 16, n_groups: 1, num_attention_heads: 2, num_key_value_heads: 1, head_dim: 32,
       n_routed_experts: 4, num_experts_per_tok: 2, moe_intermediate_size: 32, moe_shared_expert_intermediate_size: 32}
precision: bf16
lora: {rank: 8, alpha: 16}
attention: {kind: superlinear, top_k: 2, window: 1088, backward_factor: 4, forward_factor: 2, router_loss: needle}
data: {tasks: [niah_single_2]}
optimizer: {lr: 3.0e-3, warmup: 10, schedule: constant}
stages:
  - {name: route, length: 384, min_length: 192, batch: 6, steps: 200, attention: {window: 48, backward_factor: 3}}
  - name: remember
    length: 2k
    min_length: 768
    batch: 4
    steps: 400
    attention: {window: 63, backward_factor: 3, forward_factor: 1, search_exponent: 1/3, span_exponent: 2/3}
    optimizer: {schedule: cosine}
  - {length: 4k, min_length: 3k, batch: 2, steps: 80, optimizer: {lr: 4.0e-4}}
  - {length: 8k, min_length: 6k, batch: 2, steps: 25, optimizer: {lr: 2.0e-4}}
  - {length: 16k, min_length: 12k, batch: 1, steps: 20, optimizer: {lr: 2.0e-4, schedule: cosine, warmup: 2}}
eval: {lengths: [4k, 16k], depths: 11, samples: 2}
