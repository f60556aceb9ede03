"""SmolLM2 from the Hub: its logits, a few steps of the recipe `smollm2`, and the export of that run."""

import json
from collections.abc import Iterator
from pathlib import Path

import torch
from transformers import AutoTokenizer

from tests.parity.models import Sample, load, logits_of
from tests.parity.verdict import Verdict, agree, holds, relative_error
from tests.parity.workshop import Workshop

NAME = "hf://HuggingFaceTB/SmolLM2-135M-Instruct"
CHAT = [{"role": "user", "content": "In which year did the Berlin Wall fall, and who was 1989's German chancellor?"}]
# The recipe as it is shipped, but short, and with a window that leaves most of 700 tokens to the spans.
STAGES = [{"length": 640, "steps": 1, "attention": each} for each in ({"kind": "dense"}, {"router_only": True}, {})]
SHORT = [f"stages={json.dumps(STAGES)}", "attention.window=120", "optimizer.warmup=0", "eval=null"]
UNAVAILABLE = ("is not in the cache", "there is no such model")


def last_rows(tokens: list[int]) -> Sample:
    return Sample(tokens, list(range(len(tokens) - 25, len(tokens) - 1)))


@torch.no_grad()
def check_export(shop: Workshop, original: Path) -> Iterator[Verdict]:
    run = shop.new_path("run")
    shop.spantrain("train", "smollm2", "--out", run, *(f"--set={each}" for each in SHORT))
    yield holds("the run names the commit", f"{NAME}@{original.name}" in (run / "recipe.yaml").read_text())

    export = run / "export"
    tokenizer = AutoTokenizer.from_pretrained(export, trust_remote_code=True)
    chats = (
        each.apply_chat_template(CHAT)["input_ids"] for each in (tokenizer, AutoTokenizer.from_pretrained(original))
    )
    yield holds("export: the chat template gives the original's ids", next(chats) == next(chats))

    licence = (Path(__file__).parents[2] / "LICENSE").read_text()
    chat = [{"role": "user", "content": " ".join(licence.split()[:520]) + "\nWhich licence is this?"}]
    sample = last_rows(tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"])
    text = tokenizer.decode(sample.tokens)
    ids = json.loads(shop.spantrain("tokenize", "--tokenizer", export, shop.write("chat.txt", text)))
    yield holds("export: our tokenizer gives the same ids", ids == sample.tokens)

    model = load(export)
    theirs = logits_of(model, sample)
    ours = shop.probe(export, sample, "--set", "freeze=[embed_tokens, mlp, q_proj, k_proj, v_proj, o_proj, norm]")[
        "logits"
    ]
    yield agree(f"export: logits at {len(sample.tokens)} tokens", {"logits": ours}, {"logits": theirs})
    model.config.span_attention_num_spans = 0
    change = relative_error(logits_of(model, sample), theirs)
    yield holds("export: those logits depend on the spans", change > 1e-2, f"by {change:.1e}")


def check(shop: Workshop) -> Iterator[Verdict]:
    try:
        original = Path(json.loads(shop.spantrain("inspect", NAME, "--json"))["path"])
    except RuntimeError as error:
        if not any(wording in str(error) for wording in UNAVAILABLE):
            raise
        yield Verdict("skipped", "every check of SmolLM2, as it could not be downloaded", str(error).splitlines()[-1])
        return
    sample = last_rows(AutoTokenizer.from_pretrained(original).apply_chat_template(CHAT)["input_ids"])
    ours = shop.probe(NAME, sample, "--set", "freeze=[embed_tokens, mlp, self_attn]")["logits"]
    with torch.no_grad():
        theirs = logits_of(load(original, own_code=False), sample)
    yield agree(f"original: logits at {len(sample.tokens)} tokens", {"logits": ours}, {"logits": theirs})
    yield from check_export(shop, original)
