"""An export computes the same on the package's kernels as in plain PyTorch, and as the program does."""

import os
import tempfile
import unittest
from pathlib import Path
from unittest import mock

import torch
import transformers

import spantrain.torch
from tests.parity.families import FAMILIES, POOLED, SHIFTED
from tests.parity.modelling import check_batches, check_bf16
from tests.parity.models import SUPERLINEAR, Sample, draw, load, probe, spans, steps
from tests.parity.verdict import agree
from tests.parity.workshop import Workshop

# With the function that each model should call.
MODELS = {
    "Nemotron-H": (SUPERLINEAR, "superlinear_attention"),
    "rotary": (FAMILIES["llama"] | spans(), "superlinear_attention"),
    "its own scale": (FAMILIES["granitemoehybrid"] | spans(), "superlinear_attention"),
    "three steps": (SUPERLINEAR | steps(3, dense_below=150), "range_attention"),
    "shifted": (FAMILIES["llama"] | SHIFTED, "range_attention"),
    "pooled": (FAMILIES["llama"] | POOLED, "range_attention"),
}


class Exports(unittest.TestCase):
    def setUp(self):
        torch.manual_seed(1)
        torch.set_num_threads(1)
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        scratch = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.shop = Workshop(Path(os.environ["SPANTRAIN_PROGRAM"]), scratch, 1, None)

    def export(self, settings):
        return self.shop.export(draw(self.shop.new_path("model"), settings))

    def spy_on(self, name):
        return mock.patch.object(spantrain.torch, name, wraps=getattr(spantrain.torch, name))

    def assert_all_hold(self, *verdicts):
        self.assertEqual([verdict for verdict in verdicts if verdict.word != "ok"], [])

    def test_logits_gradients_padding_and_the_cache(self):
        for what, (settings, function) in MODELS.items():
            with self.subTest(what), self.spy_on(function) as spy:
                export, sample = self.export(settings), Sample.draw()
                model = load(export)
                self.assert_all_hold(agree(what, probe(model, sample), self.shop.probe(export, sample)))
                spy.assert_called()
                self.assert_all_hold(*check_batches(model), check_bf16(export))

    def test_the_kernels_can_be_turned_off(self):
        model = load(self.export(SUPERLINEAR))
        with (
            mock.patch.dict(os.environ, SPANTRAIN_NO_KERNELS="1"),
            self.spy_on("superlinear_attention") as whole,
            self.spy_on("range_attention") as ranges,
        ):
            model(torch.tensor([Sample.draw().tokens]))
        self.assertFalse(whole.called or ranges.called)
