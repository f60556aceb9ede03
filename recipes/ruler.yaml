# Trains one small model from scratch for all eight of RULER's needle tasks, up to 64K tokens. It builds on demo.yaml.
# docs/results.md has its scores, and explains what differs from the demo.
#
# The stages were tuned on seeds 1 and 2, by their scores on the default evaluation samples. For a fair measurement,
# choose other values of `seed` and `eval.seed`.
seed: 1

model:
  hybrid_override_pattern: "MM*-"
  vocab_size: 1024
  hidden_size: 96
  intermediate_size: 192
  mamba_num_heads: 6
  mamba_head_dim: 32
  ssm_state_size: 16
  n_groups: 1
  conv_kernel: 12
  num_attention_heads: 4
  num_key_value_heads: 1
  head_dim: 96
  init_scheme: fan_in
  initializer_range: 0.3

# These are not the paper's exponents. When the haystack consists of other needles, the paper's would make one anchor
# stand for twenty needles at 64K. With these, an anchor stands for two or three.
attention:
  kind: superlinear
  top_k: 4
  window: 128
  backward_factor: 4
  forward_factor: 2
  search_exponent: 2/3
  span_exponent: 1/3
  router_loss: needle

# niah_single_2 is left out, because with `keys` its samples would be much like those of niah_multikey_1.
data:
  tasks:
    niah_single_1: 1
    niah_single_3: 2
    niah_multikey_1: 2
    niah_multikey_2: 3
    niah_multikey_3: 1
    niah_multivalue: 1.5
    niah_multiquery: 1.5
  keys: 64
  questions: 64
  answer_order: text

optimizer: {kind: muon, lr: 2.5e-3, warmup: 20, schedule: constant, weight_decay: 0.1}

stages:
  # With dense attention, the model learns to copy a value, then to choose among needles, and then to give several
  # values without repeating one.
  - name: copy
    length: 104
    batch: 16
    steps: 2000
    until: {accuracy: 0.97, over: 20}
    attention: &dense {kind: dense}
    data: {tasks: [niah_single_2]}
  - name: choose
    length: 352
    batch: 6
    steps: 3500
    until: {loss: 0.06}
    attention: *dense
    data: {tasks: [niah_multikey_1]}
  - name: count
    length: 288
    batch: 14
    steps: 350
    attention: *dense
    data: {tasks: {niah_multivalue: 3, niah_multiquery: 2, niah_multikey_2: 3, niah_single_3: 2}}
  - {name: all, length: 640, min_length: 320, batch: 10, steps: 350, attention: *dense}

  # Superlinear attention starts here, with narrow spans. At first each head chooses so many spans that one of them
  # holds the needle by chance.
  - name: route
    length: 640
    min_length: 384
    batch: 10
    steps: 300
    attention: {top_k: 8, window: 48, backward_factor: 3, forward_factor: 1, search_exponent: 1/2, span_exponent: 1/2}
    optimizer: {lr: 2.0e-3}
  - name: route
    length: 768
    min_length: 384
    batch: 10
    steps: 400
    attention: {top_k: 3, window: 48, backward_factor: 2.5, forward_factor: 1, search_exponent: 1/2, span_exponent: 1/2}
    optimizer: {lr: 2.0e-3}

  # From here on, each stage's exponents put the anchors about as far apart as the final exponents will at 64K.
  - name: match
    length: 1k
    min_length: 640
    batch: 10
    steps: 600
    attention: {window: 80, backward_factor: 3, forward_factor: 1, search_exponent: 0.5, span_exponent: 0.5}
    optimizer: {lr: 2.0e-3}
  - name: match
    length: 2k
    min_length: 1k
    batch: 6
    steps: 800
    attention: {search_exponent: 0.53, span_exponent: 0.47}
    optimizer: {lr: 1.7e-3}
  - name: match
    length: 4k
    min_length: 2k
    batch: 5
    steps: 500
    attention: {search_exponent: 0.57, span_exponent: 0.43}
    optimizer: {lr: 1.4e-3, schedule: linear, min_lr_ratio: 0.6}

  # Each step now has one sample, and more momentum makes up for the smaller batch. The loss is a mean over tokens, so
  # in a larger batch a sample with 64 questions would outweigh a sample with one.
  - length: 8k
    min_length: 4k
    steps: 1800
    attention: {search_exponent: 0.57, span_exponent: 0.43}
    data: &long
      tasks:
        niah_single_1: 0.5
        niah_single_3: 0.7
        niah_multikey_1: 0.8
        niah_multikey_2: 3
        niah_multikey_3: 1
        niah_multivalue: 2
        niah_multiquery: 2
    optimizer: {lr: 5.0e-4, betas: [0.95, 0.98]}

  # These anchors are as far apart as they will be at 10M. The tasks whose haystack consists of other needles are left
  # out, because no anchor could stand for so many needles.
  - name: remember
    length: 6k
    min_length: 2k
    steps: 1500
    attention: {search_exponent: 0.42, span_exponent: 0.58}
    data: &prose
      tasks:
        niah_single_1: 1
        niah_single_2: 3
        niah_single_3: 1
        niah_multikey_1: 1
        niah_multivalue: 1
        niah_multiquery: 1
      keys: 4
    optimizer: {lr: 4.0e-4, betas: [0.95, 0.98]}

  - length: 16k
    min_length: 8k
    steps: 1100
    attention: {search_exponent: 0.55, span_exponent: 0.45}
    data: *long
    optimizer: {lr: 3.5e-4, betas: [0.95, 0.98]}
  - length: 32k
    min_length: 16k
    steps: 350
    attention: {search_exponent: 0.6, span_exponent: 0.4}
    data: *long
    optimizer: {lr: 2.5e-4, betas: [0.95, 0.98]}

  # These stages use the final exponents. They include short samples, because at 4K those exponents put the anchors
  # closer together than any earlier stage did.
  - length: 10k
    min_length: 2k
    steps: 900
    data: *long
    optimizer: {lr: 2.5e-4, betas: [0.95, 0.98]}
  - length: 64k
    min_length: 2k
    steps: 300
    data: *long
    optimizer: {lr: 1.5e-4, warmup: 5, schedule: cosine, betas: [0.95, 0.98]}

  # Training with close anchors makes the model worse with distant anchors, and the other way round. To keep both
  # skills, the two kinds of stage take turns for four rounds, with a falling learning rate.
  - &sparse
    name: alternate
    length: 16k
    min_length: 4k
    steps: 150
    attention: {search_exponent: 0.5, span_exponent: 0.5}
    data: *prose
    optimizer: &round1 {lr: 2.0e-4, warmup: 0, betas: [0.95, 0.98]}
  - &far {name: alternate, length: 64k, min_length: 16k, steps: 35, data: *long, optimizer: *round1}
  - &near {name: alternate, length: 8k, min_length: 2k, steps: 30, data: *long, optimizer: *round1}
  - {<<: *sparse, optimizer: &round2 {<<: *round1, lr: 1.4e-4}}
  - {<<: *far, optimizer: *round2}
  - {<<: *near, optimizer: *round2}
  - {<<: *sparse, optimizer: &round3 {<<: *round1, lr: 8.0e-5}}
  - {<<: *far, optimizer: *round3}
  - {<<: *near, optimizer: *round3}
  - {<<: *sparse, optimizer: &round4 {<<: *round1, lr: 4.0e-5}}
  - {<<: *far, optimizer: *round4}
  - {<<: *near, optimizer: *round4}

checkpoint: {every: 200, keep: 3}
eval:
  tasks:
    - niah_single_1
    - niah_single_2
    - niah_single_3
    - niah_multikey_1
    - niah_multikey_2
    - niah_multikey_3
    - niah_multivalue
    - niah_multiquery
  lengths: [4k, 16k, 64k]
  depths: 11
  samples: 5
