"""spantrain.torch against the paper's definition in double precision, and against the authors' own results."""

import itertools
import math
import os
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from safetensors import safe_open
from torch.utils.checkpoint import checkpoint

from spantrain.torch import empty_cache, range_attention, superlinear_attention
from tests.parity.verdict import TOLERANCE, relative_error

SMALL = {"top_k": 2, "window": 8, "backward_factor": 2, "forward_factor": 1}
BF16_TOLERANCE = 2e-2  # a few roundings of 2^-9 each


def masked_attention(q, k, v, mask):
    k, v = (x.repeat_interleave(q.shape[1] // k.shape[1], 1) for x in (k, v))
    scores = (q @ k.mT / math.sqrt(q.shape[3])).masked_fill(~mask, -torch.inf)
    return scores.softmax(-1) @ v, scores.logsumexp(-1)


def reference(q, q_search, k, v, top_k, window, backward_factor, forward_factor):
    """With both exponents 1/2, and a window that is one less than a square."""
    key = torch.arange(k.shape[2])
    position = key[-q.shape[2] :, None]
    distance = position - key
    in_window = (distance >= 0) & (distance < window)
    if top_k == 0:
        return masked_attention(q, k, v, in_window)[0] + 0 * q_search
    is_anchor = (distance >= window) & ((distance + 1).double().sqrt().frac() == 0)
    scores = q_search @ k.repeat_interleave(q.shape[1] // k.shape[1], 1).mT
    scores, anchors = scores.masked_fill(~is_anchor, -1e30).topk(min(top_k, len(key)))
    back, ahead = ((factor * (position + 1).double().sqrt()).ceil() for factor in (backward_factor, forward_factor))
    out = 0
    for anchor, score, gate in zip(*(x.split(1, -1) for x in (anchors, scores, scores.softmax(-1))), strict=True):
        in_span = (key >= anchor - back) & (key <= anchor + ahead) & (distance >= 0) & (score > -1e30)
        out = out + gate * masked_attention(q, k, v, in_window | in_span)[0]
    return out


def draw(batch=2, heads=6, kv_heads=2, length=77, keys=None, size=20, dtype=torch.float32):
    shapes = [(batch, heads, length, size)] * 2 + [(batch, kv_heads, keys or length, size)] * 2
    return [torch.randn(shape).to(dtype) for shape in shapes]


def by_token(x):
    return x.transpose(1, 2).contiguous().transpose(1, 2)


def of_fused_projection(x):
    return torch.cat([x, x], 1).transpose(1, 2).contiguous()[:, :, x.shape[1] :].transpose(1, 2)


def by_column(x):
    return x.mT.contiguous().mT


def with_gradients(function, inputs, d_out, **settings):
    inputs = [x.detach().requires_grad_() for x in inputs]
    out = function(*inputs, **settings)
    return [out, *torch.autograd.grad(out, inputs, d_out.to(out.dtype))]


class Case(unittest.TestCase):
    def setUp(self):
        torch.manual_seed(1)
        torch.set_num_threads(2)

    def assert_close(self, got, wanted, tolerance=TOLERANCE):
        for number, (one, other) in enumerate(zip(got, wanted, strict=True)):
            self.assertLessEqual(relative_error(one, other), tolerance, f"result {number}")

    def check(self, inputs, tolerance=TOLERANCE, **changes):
        d_out = torch.randn(inputs[0].shape).to(inputs[0].dtype)
        got = with_gradients(superlinear_attention, inputs, d_out, **SMALL | changes)
        self.assertEqual({x.dtype for x in got}, {inputs[0].dtype})
        wanted = with_gradients(reference, [x.double() for x in inputs], d_out, **SMALL | changes)
        self.assert_close(got, wanted, tolerance)


class Results(Case):
    def test_the_authors_results(self):
        folder = Path(os.environ.get("SPANTRAIN_TEST_DATA", "/nonexistent"), "golden/attention")
        if not folder.is_dir() and not os.environ.get("SPANTRAIN_NO_SKIPS"):
            self.skipTest("SPANTRAIN_TEST_DATA has no golden/attention")
        for name in ("released-settings", "wide-spans"):
            with self.subTest(name), safe_open(folder / f"{name}.safetensors", "pt") as file:
                settings = {key: (int if text.isdigit() else float)(text) for key, text in file.metadata().items()}
                names = ["q", "search_q", "k", "v"]
                *inputs, d_out = (file.get_tensor(each)[None] for each in [*names, "grad.out"])
                wanted = [file.get_tensor(each)[None] for each in ["out", *(f"grad.{each}" for each in names)]]
                self.assert_close(with_gradients(superlinear_attention, inputs, d_out, **settings), wanted)

    def test_every_mix_of_layouts(self):
        layouts = (torch.clone, by_token, of_fused_projection, by_column)
        for of_q, of_search, of_keys in itertools.product(layouts, repeat=3):
            with self.subTest([layout.__name__ for layout in (of_q, of_search, of_keys)]):
                q, q_search, k, v = draw()
                self.check([of_q(q), of_search(q_search), of_keys(k), of_keys(v)])

    def test_odd_sizes_and_a_cache(self):
        sizes = [{"length": 2}, {"length": 8}, {"length": 9}, {"size": 1}, {"size": 33}, {"kv_heads": 6}]
        sizes += [{"heads": 1, "kv_heads": 1}, {"length": 1, "keys": 200}, {"length": 31, "keys": 200}]
        sizes += [{"batch": 1, "heads": 2, "kv_heads": 1, "length": 1100}]  # two blocks of the search
        for size, layout in itertools.product(sizes, (torch.clone, by_token)):
            with self.subTest(size, layout=layout.__name__):
                self.check([layout(x) for x in draw(**size)])

    def test_settings(self):
        for changes in ({"top_k": 0}, {"top_k": 1}, {"top_k": 30}, {"window": 99}, {"forward_factor": 0}):
            with self.subTest(changes):
                self.check(draw(), **changes)

    def test_a_window_that_rounds_up_to_all_keys(self):
        q, q_search, k, v = draw()
        dense = torch.nn.functional.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True)
        self.assert_close([superlinear_attention(q, q_search, k, v, window=70)], [dense])

    def test_bf16(self):
        for size, layout in itertools.product(({}, {"size": 7}, {"length": 1, "keys": 200}), (torch.clone, by_token)):
            with self.subTest(size, layout=layout.__name__):
                self.check([layout(x) for x in draw(dtype=torch.bfloat16, **size)], BF16_TOLERANCE)

    def test_keys_that_are_expanded(self):
        q, q_search, k, v = draw(batch=1, kv_heads=1)
        self.check([q, q_search, k.expand_as(q), v.expand_as(q)])

    def test_nothing_to_attend_for(self):
        for inputs in (draw(batch=0), draw(length=0, keys=5)):
            out, _, _, d_k, _ = with_gradients(superlinear_attention, inputs, inputs[0])
            self.assertEqual((out.shape, d_k.count_nonzero()), (inputs[0].shape, 0))

    def test_ranges_and_their_log_sums(self):
        def ours(q, k, v):
            out, lse = range_attention(q, k, v, begin, end)
            return out + lse[..., None].to(out.dtype)

        def theirs(q, k, v):
            key = torch.arange(k.shape[2])
            out, lse = masked_attention(q, k, v, (key >= begin[..., None]) & (key < end[..., None]))
            return out + lse[..., None]

        begin = torch.randint(50, (6, 77))
        end = begin + torch.randint(1, 40, (2, 6, 77))
        for layout, (dtype, tolerance) in itertools.product(
            (torch.clone, by_token), ((torch.float32, TOLERANCE), (torch.bfloat16, BF16_TOLERANCE))
        ):
            q, d_out, k, v = map(layout, draw(keys=90, dtype=dtype))
            wanted = with_gradients(theirs, [x.double() for x in (q, k, v)], d_out)
            self.assert_close(with_gradients(ours, [q, k, v], d_out), wanted, tolerance)
        out, lse = range_attention(q, k, v, end, end)
        self.assertTrue((out == 0).all() and (lse == -torch.inf).all())


class AsPartOfPyTorch(Case):
    def test_no_tensor_is_copied(self):
        def copies(inputs):
            with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
                with_gradients(superlinear_attention, inputs, inputs[0], **SMALL)
            return [event.name for event in profile.events() if event.name == "aten::copy_"]

        for layout, dtype in itertools.product(
            (torch.clone, by_token, of_fused_projection), (torch.float32, torch.bfloat16)
        ):
            self.assertEqual(copies([layout(x) for x in draw(dtype=dtype)]), [])
        self.assertTrue(copies([by_column(x) for x in draw()]))

    def test_a_second_backward_pass_and_checkpointing(self):
        inputs = [x.requires_grad_() for x in draw()]
        out = superlinear_attention(*inputs, **SMALL)
        first = torch.autograd.grad(out.sum(), inputs, retain_graph=True)
        empty_cache()
        self.assert_close(torch.autograd.grad(out.sum(), inputs), first, 0)
        recomputed = checkpoint(superlinear_attention, *inputs, use_reentrant=False, **SMALL)
        self.assert_close(torch.autograd.grad(recomputed.sum(), inputs), first, 0)

    def test_compiled(self):
        compiled = torch.compile(superlinear_attention, backend="aot_eager", fullgraph=True)
        inputs = [by_token(x) for x in draw()]
        got, wanted = (with_gradients(each, inputs, inputs[0], **SMALL) for each in (compiled, superlinear_attention))
        self.assert_close(got, wanted, 0)

    def test_autocast(self):
        inputs = draw()
        with torch.autocast("cpu"):
            out = superlinear_attention(*inputs, **SMALL)
        self.assertTrue(torch.equal(out, superlinear_attention(*(x.bfloat16() for x in inputs), **SMALL)))

    def test_calls_from_several_threads(self):
        def call(inputs):
            return superlinear_attention(*inputs, **SMALL)

        batches = [draw(length=300) for _ in range(8)]
        with ThreadPoolExecutor(4) as pool:
            self.assert_close(pool.map(call, batches), map(call, batches), 0)

    def test_every_thread_keeps_its_denormals(self):
        inputs = draw(length=300)
        with_gradients(superlinear_attention, inputs, inputs[0], **SMALL)
        halved = torch.full((1 << 20,), torch.finfo(torch.float32).tiny) / 2
        self.assertTrue((halved.view(torch.int32) != 0).all())

    def test_refusals(self):
        q, q_search, k, v = draw()
        for error, wording, inputs, settings in (
            (ValueError, r"expected \[batch, heads", (q[0], q_search, k, v), {}),
            (ValueError, "q_search has the shape", (q, q_search[:, :3], k, v), {}),
            (ValueError, "v has the shape", (q, q_search, k, v[..., :4]), {}),
            (ValueError, "must divide", (q[:, :5], q_search[:, :5], k, v), {}),
            (ValueError, "only 9 keys", (q, q_search, k[:, :, :9], v[:, :, :9]), {}),
            (ValueError, "CPU only", (q, q_search, k.to("meta"), v), {}),
            (TypeError, "float64", (q.double(), q_search, k, v), {}),
            (TypeError, "one dtype", (q, q_search, k, v.bfloat16()), {}),
            (ValueError, "^top_k is -1", (q, q_search, k, v), {"top_k": -1}),
            (ValueError, "^search_exponent is 0", (q, q_search, k, v), {"search_exponent": 0}),
        ):
            with self.subTest(wording), self.assertRaisesRegex(error, wording):
                superlinear_attention(*inputs, **settings)
        with self.assertRaisesRegex(RuntimeError, "keys 0 to 78 of 77"):
            range_attention(q, k, v, torch.tensor(0), torch.tensor(78))
