"""AutoTokenizer, loaded from an export, gives the ids of `spantrain tokenize`."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

from transformers import AutoTokenizer

from tests.parity.models import DENSE, draw
from tests.parity.verdict import Verdict, holds
from tests.parity.workshop import Workshop

AWKWARD = (
    "<|im_start|>user\nIt's 12345.67 km/h, isn't it ?\r\n\r\n\tHTTPServer camelCase  two   spaces</s>"
    "<think></think> e\u0301 \u00e9 \U0001f642 Привет 你好 a\u00a0b //path/\n x<|im_end|> "
)


def compare(shop: Workshop, what: str, export: Path) -> Verdict:
    text = AWKWARD + (Path(__file__).parents[2] / "LICENSE").read_text() + shop.prose(500)
    ours = json.loads(shop.spantrain("tokenize", "--tokenizer", export, shop.write("text.txt", text)))
    tokenizer = AutoTokenizer.from_pretrained(export, trust_remote_code=True)
    same = tokenizer(text)["input_ids"] == ours and tokenizer.decode(ours) == text
    return holds(f"{what}: same ids, and the text back", same, f"{len(ours)} tokens")


def check(shop: Workshop) -> Iterator[Verdict]:
    yield compare(shop, "trained here", shop.own_tokenizer.parent)
    if tekken := shop.outside_file("data/tekken/tokenizer.json"):
        folder = draw(shop.new_path("model"), DENSE | {"vocab_size": 131072, "hidden_size": 8})
        shutil.copy(tekken, folder)
        yield compare(shop, "Tekken", shop.export(folder))
    else:
        yield Verdict("skipped", "Tekken", "SPANTRAIN_TEST_DATA has no data/tekken")
