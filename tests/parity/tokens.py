"""AutoTokenizer, loaded from an export, gives the ids of `spantrain tokenize`."""

import json
import random
import shutil
from collections.abc import Iterator
from pathlib import Path

from tokenizers import AddedToken, Regex, Tokenizer, normalizers, pre_tokenizers, trainers
from tokenizers.models import BPE
from transformers import AutoTokenizer

from tests.parity.models import DENSE, draw
from tests.parity.verdict import Verdict, holds
from tests.parity.workshop import Workshop

AWKWARD = (
    "<|im_start|>user\nIt's 12345.67 km/h, isn't it ?\r\n\r\n\tHTTPServer camelCase  two   spaces</s>"
    "<think></think> e\u0301 \u00e9 \U0001f642 Привет 你好 a\u00a0b //path/\n x<|im_end|> "
)
WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|"
SIGNS = r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
# The step before ByteLevel, and the normalizer.
PIPELINES = {
    "Llama 3, SmolLM3, Granite, Bamba": (pre_tokenizers.Split(Regex(WORDS + r"\p{N}{1,3}" + SIGNS), "isolated"), None),
    "Qwen": (pre_tokenizers.Split(Regex(WORDS + r"\p{N}" + SIGNS), "isolated"), normalizers.NFC()),
    "SmolLM2": (pre_tokenizers.Digits(individual_digits=True), None),
    "NFKC, lower case": (pre_tokenizers.Digits(), normalizers.Sequence([normalizers.NFKC(), normalizers.Lowercase()])),
}
PIECES = [
    *AWKWARD,
    *"\u0327\u1100\u1161\u212b\ufb01\u00b2\u0663\u0130\u017f\u3000\x85\x1c\x04",
    "'LL",
    "<l>",
    "<r>",
    "word",
]


def compare_pipeline(shop: Workshop, name: str) -> Verdict:
    """On a vocabulary that the library learns from the same random text, so that every wrong cut changes the ids."""
    text = "".join(random.Random(shop.seed).choices(PIECES, k=30_000))
    step, normalizer = PIPELINES[name]
    tokenizer = Tokenizer(BPE())
    tokenizer.normalizer = normalizer
    byte_level = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=isinstance(step, pre_tokenizers.Digits))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([step, byte_level])
    tokenizer.train_from_iterator([text], trainers.BpeTrainer(vocab_size=4000, show_progress=False))
    tokenizer.add_special_tokens([AddedToken("<l>", lstrip=True), AddedToken("<r>", rstrip=True)])
    tokenizer.add_tokens([AddedToken("word", single_word=True)])
    file = shop.write("tokenizer.json", tokenizer.to_str())
    ours = json.loads(shop.spantrain("tokenize", "--tokenizer", file, shop.write("text.txt", text)))
    return holds(f"{name}: the library's ids", ours == tokenizer.encode(text).ids, f"{len(ours)} tokens")


def compare(shop: Workshop, what: str, export: Path) -> Verdict:
    text = AWKWARD + (Path(__file__).parents[2] / "LICENSE").read_text() + shop.prose(500)
    ours = json.loads(shop.spantrain("tokenize", "--tokenizer", export, shop.write("text.txt", text)))
    tokenizer = AutoTokenizer.from_pretrained(export, trust_remote_code=True)
    same = tokenizer(text)["input_ids"] == ours and tokenizer.decode(ours) == text
    return holds(f"{what}: same ids, and the text back", same, f"{len(ours)} tokens")


def check(shop: Workshop) -> Iterator[Verdict]:
    for name in PIPELINES:
        yield compare_pipeline(shop, name)
    yield compare(shop, "trained here", shop.own_tokenizer.parent)
    if tekken := shop.outside_file("data/tekken/tokenizer.json"):
        folder = draw(shop.new_path("model"), DENSE | {"vocab_size": 131072, "hidden_size": 8})
        shutil.copy(tekken, folder)
        yield compare(shop, "Tekken", shop.export(folder))
    else:
        yield Verdict("skipped", "Tekken", "SPANTRAIN_TEST_DATA has no data/tekken")
