# Converts SmolLM2-135M-Instruct, which was trained on 8K tokens, to Superlinear attention. The result finds a needle
# at 64K. The model is downloaded on first use. docs/smollm2.md explains each choice.
#
#   spantrain train smollm2 --out runs/smollm2
seed: 4
model: {from: "hf://HuggingFaceTB/SmolLM2-135M-Instruct"}
precision: auto
# Adapters on the queries and keys of the layers that search. Every other weight of the model stays as it is.
lora:
  rank: 8
  alpha: 16
  targets: ["layers.[78].self_attn.[qk]_proj", "layers.1[4578].self_attn.[qk]_proj", "layers.2[0-3].self_attn.[qk]_proj"]
attention:
  kind: superlinear
  window: 1088
  sinks: 4
  positions: shifted
  layers: [7, 8, 14, 15, 17, 18, 20, 21, 22, 23] # those with a head that copies from far back
  search_key: pooled
  search_width: 512
  search_layer: 2
  top_k: 2
  backward_factor: 3 # the shortest spans that hold all that a pooled key stands for
  forward_factor: 1
  router_loss: needle
data:
  template: model
  tasks: {niah_multikey_1: 3}
  file: {"builtin:prose": 1} # without plain text, the adapters raise the perplexity
  wordings: [ruler, code, locker, ledger, reminder, record, ticket]
  keys: 16
  questions: 8
  loss_on_end: false # the model keeps its own way of ending a turn
optimizer: {lr: 1.0e-3, warmup: 5}
stages:
  # The adapters learn to copy the value of the key that was asked for, and not the nearest value.
  - {name: read, length: 1k, min_length: 640, steps: 212, attention: {kind: dense}}
  - {name: read-far, length: 3k, min_length: 2k, steps: 68, attention: {kind: dense}, optimizer: {lr: 5.0e-4}}
  # The search learns alone, which takes only the model's first two layers.
  - name: search
    length: 4k
    steps: 300
    attention: {router_only: true}
    data: {tasks: {niah_single_1: 1, niah_multikey_1: 4}, keys: 48, questions: 48}
    optimizer: {lr: 1.5e-2, warmup: 10}
eval:
  tasks: [niah_single_1, niah_single_2, niah_multikey_1]
  lengths: [4k, 16k, 64k]
  depths: 5
  samples: {4k: 2, 16k: 1, 64k: 1}
  text: {lengths: [4k, 32k], samples: {4k: 8, 32k: 1}}
  before: {lengths: [4k, 16k]} # dense attention takes minutes for each longer sample
  max_new_tokens: 48
  prompts:
    - What is the capital of Japan?
    - Who wrote Pride and Prejudice?
    - What is 12 plus 30?
    - Name three primary colours.
    - Translate "good morning" into French.
    - What does a thermometer measure?
    - Explain in one sentence what photosynthesis is.
    - Why do we have seasons?
    - Write a two-line poem about the sea.
    - Suggest a name for a black cat.
    - How do I boil an egg?
    - Write a Python function that adds two numbers.
    - What is the opposite of "generous"?
    - Correct the grammar of this sentence. She don't like apples.
    - Write a short thank-you note to a neighbour.
    - Which planet is closest to the Sun?
    - What is the difference between a virus and a bacterium?
    - Give me one tip for a job interview.
    - Summarise the story of Cinderella in two sentences.
    - Hello! Who are you?
