# Fine-tunes the demo's model to attention in three steps: two levels of search, and then the attention itself.
# docs/results.md has its scores.
#
#   spantrain train three-steps --out runs/three-steps --set model.from=runs/demo/export
seed: 101 # with the demo's seed, the model would get samples that it has already seen
model:
  from: ../runs/demo/export # see demo.yaml
  # These sizes describe that model, so that `plan` works before you have trained it.
  <<: {hybrid_override_pattern: "MM*-", vocab_size: 1024, hidden_size: 64, intermediate_size: 128, mamba_num_heads: 4,
       mamba_head_dim: 32, ssm_state_size: 16, n_groups: 1, conv_kernel: 12, num_attention_heads: 4,
       num_key_value_heads: 1, head_dim: 64}

attention:
  kind: superlinear
  search_steps: 3
  top_k: 2
  window: 1088
  backward_factor: 4
  forward_factor: 2
  router_loss: needle

data:
  tasks: {niah_single_1: 2, niah_single_2: 1, niah_multikey_1: 7}
  keys: 4
  questions: 4

optimizer: {kind: muon, lr: 1.0e-3, warmup: 20, schedule: constant, weight_decay: 0.1}

stages:
  # The new, second level of the search learns to find a needle inside a span of the first level.
  - {name: refine, length: 4k, min_length: 3k, batch: 2, steps: 150}

  # At 64K, the first level's anchors lie up to 4,900 tokens apart. That is six times as far as the demo taught the
  # Mamba-2 layers to carry a needle key. With a search exponent of 1/4, the anchors lie nearly that far apart at only
  # 12K.
  - name: remember
    length: 6k
    min_length: 3k
    batch: 2
    steps: 300
    attention: &sparse {window: 255, search_exponent: 1/4, span_exponent: 3/4}
  - {name: remember, length: 12k, min_length: 6k, batch: 2, steps: 300, attention: *sparse, optimizer: {lr: 8.0e-4}}

  - {length: 32k, min_length: 2k, steps: 160, optimizer: {lr: 4.0e-4}}
  - {length: 64k, min_length: 2k, steps: 120, optimizer: {lr: 2.0e-4, warmup: 5, schedule: cosine}}

checkpoint: {every: 500, keep: 3}
eval: {lengths: [4k, 16k, 64k], depths: 11, samples: 5}
