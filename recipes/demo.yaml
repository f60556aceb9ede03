# Trains a small model of Mamba-2 and attention layers from scratch, to find a needle in 64K tokens. docs/results.md has
# its scores, and explains the stages.
#
#   spantrain train demo --out runs/demo
seed: 1

model:
  hybrid_override_pattern: "MM*-" # two Mamba-2 layers, an attention layer and an MLP
  vocab_size: 1024
  hidden_size: 64
  intermediate_size: 128
  mamba_num_heads: 4
  mamba_head_dim: 32
  ssm_state_size: 16
  n_groups: 1
  conv_kernel: 12 # wide enough for a value's tokens to see the needle key before them
  num_attention_heads: 4
  num_key_value_heads: 1
  head_dim: 64
  init_scheme: fan_in
  initializer_range: 0.3

# These are the paper's Extended settings. The router loss is our addition: it tells the search where the needle is.
attention: {kind: superlinear, top_k: 2, window: 1088, backward_factor: 4, forward_factor: 2, router_loss: needle}

data:
  tasks: {niah_single_1: 2, niah_single_2: 1, niah_multikey_1: 7}
  keys: 4 # up to four needles in a sample
  questions: 4 # and a question about each

optimizer: {kind: muon, lr: 3.0e-3, warmup: 20, schedule: constant, weight_decay: 0.1}

stages:
  # These two stages take the place of pretraining. With dense attention, the model learns to copy the value of a single
  # needle, and then to choose the right one of four needles.
  - name: copy
    length: 104
    batch: 16
    steps: 2000
    until: {accuracy: 0.97, over: 20}
    attention: {kind: dense}
    data: {tasks: [niah_single_2]}
  - name: choose
    length: 352
    batch: 6
    steps: 3500
    until: {loss: 0.06}
    attention: {kind: dense}
    data: {tasks: [niah_multikey_1]}

  # Superlinear attention starts here. The window and the spans are too narrow to cover a sample, so the search must
  # learn to find the needle that the question names.
  - name: route
    length: 512
    min_length: 384
    batch: 6
    steps: 2500
    until: {hit_rate: 0.95, loss: 0.13}
    attention: {window: 48, backward_factor: 2, forward_factor: 1}

  # These exponents put the anchors as far apart as they will be at 64K. The search sees only anchors, so the Mamba-2
  # layers must learn to carry a needle key as far as the next one.
  - name: remember
    length: 768
    min_length: 512
    batch: 6
    steps: 300
    attention: &sparse {window: 63, backward_factor: 3, forward_factor: 0, search_exponent: 1/3, span_exponent: 2/3}
    optimizer: {lr: 2.5e-3}
  - {name: remember, length: 1536, min_length: 768, batch: 6, steps: 400, attention: *sparse, optimizer: {lr: 2.0e-3}}
  - name: remember
    length: 4k
    min_length: 1536
    batch: 4
    steps: 450
    attention: *sparse
    optimizer: {lr: 1.5e-3, schedule: linear, min_lr_ratio: 0.3}

  # The rest follows the paper: the length doubles from 4K to 64K, with the top-level attention settings.
  - {length: 4k, min_length: 3k, batch: 3, steps: 150, optimizer: {lr: 5.0e-4}}
  - {length: 8k, min_length: 6k, batch: 2, steps: 80, optimizer: {lr: 3.5e-4}}
  - {length: 16k, min_length: 12k, batch: 2, steps: 50, optimizer: {lr: 2.5e-4}}
  - {length: 32k, min_length: 24k, batch: 1, steps: 50, optimizer: {lr: 1.5e-4}}
  - {length: 64k, min_length: 48k, batch: 1, steps: 30, optimizer: {lr: 1.0e-4, warmup: 5, schedule: cosine}}

checkpoint: {every: 500, keep: 3}
eval: {lengths: [4k, 8k, 16k, 32k, 64k], depths: 11, samples: 2}
