"""Logits, loss and every gradient for the families beside Nemotron-H, with dense and with Superlinear attention."""

import json
from collections.abc import Iterator
from pathlib import Path

from transformers import CONFIG_MAPPING

from tests.parity.models import SUPERLINEAR, VOCABULARY, Sample, Settings, draw, load, logits_of, probe, spans, steps
from tests.parity.verdict import Verdict, agree
from tests.parity.workshop import Workshop

DECODER: Settings = {
    "vocab_size": VOCABULARY,
    "hidden_size": 48,
    "intermediate_size": 80,
    "num_hidden_layers": 3,
    "num_attention_heads": 6,
    "num_key_value_heads": 2,
    "max_position_embeddings": 512,
    "bos_token_id": 1,
    "eos_token_id": 2,
}
MAMBA: Settings = {"mamba_n_heads": 6, "mamba_n_groups": 2, "mamba_d_state": 16, "mamba_chunk_size": 32}
GRANITE: Settings = {
    "layer_types": ["linear_attention", "full_attention", "full_attention"],
    "intermediate_size": 24,
    "shared_intermediate_size": 40,
    "num_local_experts": 6,
    "embedding_multiplier": 3.0,
    "attention_multiplier": 0.2,
    "residual_multiplier": 0.7,
    "logits_scaling": 2.0,
}
# In each, layers 1 and 2 have attention.
FAMILIES: dict[str, Settings] = {
    family: DECODER | {"model_type": family} | own
    for family, own in dict[str, Settings](
        llama={"head_dim": 16},
        smollm3={"no_rope_layers": [1, 1, 0], "pad_token_id": 4},
        qwen2={},
        qwen3={"head_dim": 16},
        granitemoehybrid=MAMBA | GRANITE,
        bamba=MAMBA | {"attn_layer_indices": [1, 2]},
    ).items()
}

# With these lengths and this base, some frequencies are scaled in full, some in part and some not at all.
SCALED: Settings = {"rope_theta": 500.0, "factor": 4.0}
LONGER = SCALED | {"original_max_position_embeddings": 128}
SCALINGS: dict[str, Settings] = {
    "linear": SCALED | {"rope_type": "linear"},
    "llama3": LONGER | {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 8.0},
    "yarn": LONGER | {"rope_type": "yarn"},
}
TUNED_YARN = SCALINGS["yarn"] | {"beta_fast": 8.0, "beta_slow": 2.0, "truncate": False}
BIASES: Settings = {"attention_bias": True, "mlp_bias": True}
VARIANTS: list[tuple[str, str, Settings]] = [
    ("llama", "biases, and a padding token", BIASES | {"pad_token_id": 5}),
    ("llama", "yarn with its own ramp", {"rope_parameters": TUNED_YARN | {"attention_factor": 1.3}}),
    ("llama", "yarn with mscale", {"rope_parameters": TUNED_YARN | {"mscale": 1.0, "mscale_all_dim": 0.5}}),
    ("smollm3", "rotary by interval", {"no_rope_layers": None, "no_rope_layer_interval": 2} | BIASES),
    ("qwen3", "biases", {"attention_bias": True}),
    ("granitemoehybrid", "no experts", {"num_local_experts": 0, "num_experts_per_tok": 0, "attention_bias": True}),
    ("bamba", "biases", BIASES | {"mamba_proj_bias": True, "mamba_conv_bias": False, "time_step_limit": [0.01, 0.5]}),
]

SHIFTED = spans(sinks=4, positions="shifted")
POOLED = SHIFTED | spans(search_key="pooled", search_width=21, search_layer=1, search_query_window=5, layers=[1, 2])
ATTENTIONS: dict[str, Settings] = {
    "sinks": spans(sinks=4),
    "sinks that swallow spans": spans(sinks=70, positions="shifted"),
    "sinks and no window": SHIFTED | spans(sw_index=0),
    "sinks and the window alone": SHIFTED | spans(num_spans=0),
    "shifted, no sinks": spans(positions="shifted"),
    "shifted, dense below 150": SHIFTED | spans(dense_below=150),
    "shifted, 3 steps": SHIFTED | steps(3),
    "shifted, yarn": SHIFTED | {"rope_parameters": SCALINGS["yarn"]},
    "only layer 1 searches": SHIFTED | spans(layers=[1]),
    "pooled in layer 0, where equal tokens tie": POOLED | spans(search_layer=0, layers=None),
    "pooled in a layer that reads no spans": POOLED | spans(search_layer=0, layers=[2]),
    "pooled, absolute, 3 spans": POOLED | spans(positions="absolute", num_spans=3, search_query_window=32),
    "pooled, exponents 1/3 and 2/3": POOLED | spans(search_power=1 / 3, span_power=2 / 3, sw_index=1),
    "pooled, dense below 150": POOLED | spans(dense_below=150, search_query_window=1),
    "pooled, no window": POOLED | spans(sw_index=0, search_layer=0, layers=None),
}


def respell(folder: Path) -> Path:
    """As transformers 4 wrote a config.json, and without the keys that have their defaults."""
    config = json.loads((folder / "config.json").read_text())
    defaults = CONFIG_MAPPING[config["model_type"]]().to_dict()
    config = {key: value for key, value in config.items() if key == "model_type" or value != defaults.get(key)}
    config["torch_dtype"] = config.pop("dtype")
    if rope := config.pop("rope_parameters", None):
        rope.pop("partial_rotary_factor", None)
        config |= {"rope_theta": rope.pop("rope_theta"), "rope_scaling": {"type": rope.pop("rope_type")} | rope}
    if config["model_type"] == "granitemoehybrid":
        config["layer_types"] = ["attention" if kind == "full_attention" else "mamba" for kind in config["layer_types"]]
    (folder / "config.json").write_text(json.dumps(config))
    return folder


def compare(shop: Workshop, what: str, folder: Path, length: int = 200) -> Verdict:
    """We read `folder`. transformers reads it, and then our export of it."""
    sample = Sample.draw(length)
    ours = shop.probe(folder, sample)
    verdicts = [agree(what, ours, probe(load(each), sample)) for each in (folder, shop.export(folder))]
    return next((verdict for verdict in verdicts if verdict.word != "ok"), verdicts[0])


def check_dense(shop: Workshop) -> Iterator[Verdict]:
    def drawn(family: str, settings: Settings) -> Path:
        return draw(shop.new_path("model"), FAMILIES[family] | settings)

    for number, family in enumerate(FAMILIES):
        yield compare(shop, f"{family}, untied", drawn(family, {"tie_word_embeddings": False}))
        yield compare(shop, f"{family}, tied, old spelling", respell(drawn(family, {"tie_word_embeddings": True})))
        rotary: Settings = {"position_embedding_type": "rope"} if family == "granitemoehybrid" else {}
        for turn, (scaling, parameters) in enumerate(SCALINGS.items(), number):
            folder = drawn(family, rotary | {"rope_parameters": parameters})
            yield compare(
                shop, f"{family}, {scaling}{', old spelling' * (turn % 2)}", respell(folder) if turn % 2 else folder
            )
    for family, what, settings in VARIANTS:
        yield compare(shop, f"{family}, {what}", drawn(family, settings))


def check_superlinear(shop: Workshop) -> Iterator[Verdict]:
    """The other side is PyTorch's autograd through the modelling files."""

    def compared(what: str, settings: Settings, length: int = 300) -> Verdict:
        folder, sample = draw(shop.new_path("model"), settings), Sample.draw(length)
        return agree(what, shop.probe(folder, sample), probe(load(shop.export(folder)), sample))

    for family, settings in FAMILIES.items():
        for what, attention in (("the paper's", spans()), ("shifted", SHIFTED), ("pooled", POOLED)):
            yield compared(f"{family}, {what}", settings | attention)
    for what, attention in ATTENTIONS.items():
        yield compared(f"llama, {what}", FAMILIES["llama"] | attention)
    yield compared("nemotron_h, pooled", SUPERLINEAR | POOLED | spans(search_layer=0, layers=None))
    yield compared("llama, pooled, 2,200 tokens", FAMILIES["llama"] | POOLED, 2200)

    # A window that holds the whole sequence is the library's own attention, whatever else is set.
    wide = draw(shop.new_path("model"), FAMILIES["llama"] | POOLED | spans(sw_index=20))
    dense, sample = shop.export(wide, "--set", "attention.kind=dense"), Sample.draw(300)
    ours, stock = ({"logits": logits_of(model, sample)} for model in (load(wide), load(dense, own_code=False)))
    yield agree("llama, a window over everything, beside the stock model", ours, stock)
