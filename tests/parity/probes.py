"""Logits, loss and every gradient of one pass."""

import json
from collections.abc import Iterator
from pathlib import Path

import torch
from safetensors.torch import load_file

from tests.parity.models import DENSE, MOE, SUPERLINEAR, Sample, draw, load, probe, spans, steps
from tests.parity.verdict import Tensors, Verdict, agree, relative_error, within, worst_error
from tests.parity.workshop import Workshop

NANO_BIAS = 56.75  # about that of the published routers, where bf16 has steps of 0.25
CASES = {
    "dense": DENSE,
    "dense, with limits on the time step": DENSE | {"time_step_limit": [0.01, 0.5], "use_conv_bias": False},
    "MoE": MOE,
    "MoE, latent, weights not normalised": MOE | {"moe_latent_size": 20, "norm_topk_prob": False},
    "Superlinear, Extended": SUPERLINEAR,
    "Superlinear, Baseline": SUPERLINEAR | spans(backward_factor=2, forward_factor=0),
    "Superlinear, exponents 2/3 and 1/3": SUPERLINEAR | spans(search_power=2 / 3, span_power=1 / 3),
    "Superlinear, exponents 0.55, 3 spans": SUPERLINEAR | spans(search_power=0.55, span_power=0.55, num_spans=3),
    "Superlinear in the first layer, where equal tokens tie": SUPERLINEAR | {"hybrid_override_pattern": "*M-"},
    "Superlinear, no window": SUPERLINEAR | spans(sw_index=0),
    "Superlinear, window alone": SUPERLINEAR | spans(num_spans=0),
    "Superlinear, dense below 150": SUPERLINEAR | spans(dense_below=150),
    "Superlinear, 3 steps": SUPERLINEAR | steps(3),
    "Superlinear, 3 steps, in the first layer": SUPERLINEAR | steps(3) | {"hybrid_override_pattern": "*M-"},
    "Superlinear, 4 steps, 3 spans, dense below 100": SUPERLINEAR | steps(4, num_spans=3, dense_below=100),
    "Superlinear, 5 steps, no window": SUPERLINEAR | steps(5, sw_index=0, forward_factor=0),
}


def compare(shop: Workshop, what: str, folder: Path, sample: Sample) -> Verdict:
    return agree(what, shop.probe(folder, sample), probe(load(folder), sample))


def check_fp32(shop: Workshop) -> Iterator[Verdict]:
    for what, settings in CASES.items():
        yield compare(shop, what, draw(shop.new_path("model"), settings), Sample.draw())
    grouped = draw(shop.new_path("model"), MOE | {"n_group": 4, "topk_group": 2}, NANO_BIAS)
    yield compare(shop, f"MoE, in groups, with a router bias near {NANO_BIAS}", grouped, Sample.draw())
    # Past the modelling file's first block of queries, and past 1000^(2/3), which is whole.
    cubic = draw(shop.new_path("model"), SUPERLINEAR | spans(search_power=0.3333, span_power=2 / 3))
    yield compare(shop, "Superlinear, exponents 1/3 and 2/3, 2,200 tokens", cubic, Sample.draw(2200))


def compare_bf16(shop: Workshop, what: str, folder: Path, sample: Sample, exact: Tensors) -> Iterator[Verdict]:
    ours = shop.probe(folder, sample, "--set", "precision=bf16")
    theirs = probe(load(folder, torch.bfloat16), sample)
    errors = {
        "logits": [relative_error(got["logits"], exact["logits"]) for got in (ours, theirs)],
        "worst tensor": [worst_error(got, exact)[0] for got in (ours, theirs)],
    }
    for measure, (our_error, their_error) in errors.items():
        yield within(f"{what}: {measure}", our_error, 2 * their_error, f"transformers: {their_error:.1e}")


def check_bf16(shop: Workshop) -> Iterator[Verdict]:
    """Against values in fp32, our error in bf16 is at most twice that of transformers in bf16."""
    folder, sample = draw(shop.new_path("model"), DENSE), Sample.draw()
    yield from compare_bf16(shop, "dense", folder, sample, probe(load(folder), sample))
    if case := shop.outside_file("golden/models/dense"):
        sample = Sample(**json.loads((case / "input.json").read_text()))
        yield from compare_bf16(shop, "stored case", case / "model", sample, load_file(case / "expected.safetensors"))
    else:
        yield Verdict("skipped", "stored case", "SPANTRAIN_TEST_DATA has no golden/models/dense")
