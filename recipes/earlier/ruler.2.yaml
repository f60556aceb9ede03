# The recipe for all eight tasks without the `alternate` stages. A run that was started with it goes on with it, under
# the name `ruler`.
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

# Not the paper's exponents: in a haystack of needles, an anchor would have to hold twenty keys at 64K. These leave it
# two or three.
attention:
  kind: superlinear
  top_k: 4
  window: 128
  backward_factor: 4
  forward_factor: 2
  search_exponent: 2/3
  span_exponent: 1/3
  router_loss: needle

# With `keys`, a sample of niah_multikey_1 stands for niah_single_2 too.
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
  # Dense attention: copy a value, choose among keys, then count the needles, to give several values once each.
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

  # Narrow spans, at first so many that the needle is in one of them by chance.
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

  # From here on, a stage's exponents put the anchors about as far apart as they will be at 64K.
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

  # One sample a step, and more momentum instead: in a batch, a sample of 64 questions drowns one that has a single one.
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

  # Anchors as far apart as they will be at 10M. No anchor could hold all the keys of a haystack of needles then.
  - name: remember
    length: 6k
    min_length: 2k
    steps: 1500
    attention: {search_exponent: 0.42, span_exponent: 0.58}
    data:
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

  # The final exponents, on short samples too: at 4K they put the anchors closer together than any stage before did.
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
