# The recipe for all eight tasks with the paper's exponents. A run that was started with it goes on with it, under the
# name `ruler`.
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

# The paper's Extended settings, but for two more spans.
attention: {kind: superlinear, top_k: 4, window: 1088, backward_factor: 4, forward_factor: 2, router_loss: needle}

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
  keys: 32
  questions: 32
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
    attention: {top_k: 8, window: 48, backward_factor: 3, forward_factor: 1}
    optimizer: {lr: 2.0e-3}
  - name: route
    length: 768
    min_length: 384
    batch: 10
    steps: 400
    attention: {top_k: 3, window: 48, backward_factor: 2.5, forward_factor: 1}
    optimizer: {lr: 2.0e-3}

  # Anchors as far apart as they will be at 64K.
  - name: remember
    length: 1k
    min_length: 512
    batch: 10
    steps: 600
    attention: &sparse
      {top_k: 2, window: 63, backward_factor: 3, forward_factor: 0.5, search_exponent: 1/3, span_exponent: 2/3}
    optimizer: {lr: 2.0e-3}
  - {name: remember, length: 2k, min_length: 768, batch: 8, steps: 600, attention: *sparse, optimizer: {lr: 1.7e-3}}
  - name: remember
    length: 4k
    min_length: 1536
    batch: 6
    steps: 500
    attention: *sparse
    optimizer: {lr: 1.4e-3, schedule: linear, min_lr_ratio: 0.5}

  - {length: 4k, min_length: 3k, batch: 6, steps: 250, optimizer: {lr: 7.0e-4}}
  - {length: 8k, min_length: 6k, batch: 4, steps: 150, optimizer: {lr: 6.0e-4}}

  # Anchors as far apart as they will be at 1M. No anchor could hold all the keys of a haystack of needles.
  - name: remember
    length: 16k
    min_length: 6k
    batch: 3
    steps: 180
    attention: *sparse
    data:
      tasks: [niah_single_1, niah_single_2, niah_single_3, niah_multikey_1, niah_multivalue, niah_multiquery]
      keys: 6
    optimizer: {lr: 5.0e-4}

  - {length: 16k, min_length: 12k, batch: 3, steps: 130, optimizer: {lr: 4.0e-4}}
  - {length: 32k, min_length: 24k, batch: 2, steps: 90, optimizer: {lr: 3.0e-4}}
  - {length: 64k, min_length: 48k, batch: 2, steps: 60, optimizer: {lr: 2.0e-4, warmup: 5, schedule: cosine}}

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
