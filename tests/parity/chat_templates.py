"""`spantrain preview` gives the tokens of apply_chat_template, under each chat template that trl ships."""

import json
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
from tokenizers import Tokenizer
from transformers import PreTrainedTokenizerFast

from tests.parity.models import SIZES
from tests.parity.verdict import Verdict, holds
from tests.parity.workshop import Workshop

TRL = "trl==1.20.0"
CONTROL_TOKEN = re.compile(r"<[|\uff5c][^<>\s'\"]+>|<[\w/]+\|>|</?(?:s|think|\w+_of_\w+|assistant)>|\[/?[A-Z_]{4,}\]")
TOOL = {
    "type": "function",
    "function": {
        "name": "tide",
        "description": "High water <today>.",
        "parameters": {
            "type": "object",
            "properties": {
                "port": {"type": "string", "description": "Its name", "enum": ["Brest", "Århus"]},
                "days": {"type": "array", "items": {"type": "integer"}, "description": "From now"},
            },
            "required": ["port"],
        },
    },
}
CALL = {"id": "a1b2c3d4e", "type": "function", "function": {"name": "tide", "arguments": {"port": "Å", "days": [1]}}}


def turn(role: str, content: str | None, **fields: object) -> dict[str, object]:
    return {"role": role, "content": content} | fields


# Every text that must carry loss holds "Said", and every one that must not holds "Given".
FIRST, SECOND = turn("user", " Given 'one'\n"), turn("user", "Given two: é")
THINKING = [
    FIRST,
    turn("assistant", "Said one.", reasoning_content="Hm."),
    SECOND,
    turn("assistant", "Said two.", reasoning_content="Well."),
]
ROWS: dict[str, dict[str, Any]] = {
    "turns": {
        "messages": [
            turn("system", "Given rules."),
            FIRST,
            turn("assistant", " Said one.\n"),
            SECOND,
            turn("assistant", 'Said "two".'),
        ]
    },
    "reasoning": {"messages": THINKING, "chat_template_kwargs": {"enable_thinking": True}},
    "think tags": {"messages": [FIRST, turn("assistant", "<think>\nHm.\n</think>\n\nSaid one.")]},
    "tools": {
        "messages": [
            FIRST,
            turn("assistant", "", tool_calls=[CALL]),
            turn("tool", "Given noon", name="tide", tool_call_id=CALL["id"]),
            turn("assistant", "Said one."),
        ],
        "tools": [TOOL],
    },
}


def download_templates(shop: Workshop) -> dict[str, str]:
    folder = shop.new_path("wheels")
    pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--dest", str(folder), TRL]
    if subprocess.run(pip, capture_output=True, check=False).returncode:
        return {}
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        return {Path(name).stem: wheel.read(name).decode() for name in wheel.namelist() if name.endswith(".jinja")}


def tokenizer_for(shop: Workshop, template: str) -> PreTrainedTokenizerFast:
    """The workshop's, with an added token for whatever looks like one in the template."""
    backend = Tokenizer.from_file(str(shop.own_tokenizer))
    backend.add_special_tokens(sorted(set(CONTROL_TOKEN.findall(template))))
    return PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>", chat_template=template)


def fault(shop: Workshop, tokenizer: PreTrainedTokenizerFast, folder: Path, row: dict[str, Any]) -> str | None:
    """Empty if we agree with transformers, and None if the template is not made for this row."""
    has_blocks = bool(re.search(r"{%-?\s*generation", tokenizer.chat_template))
    options = {"tools": row.get("tools"), "return_assistant_tokens_mask": has_blocks}
    try:
        wanted = tokenizer.apply_chat_template(row["messages"], **options, **row.get("chat_template_kwargs", {}))
    except (jinja2.TemplateError, TypeError):
        return None
    text = tokenizer.decode(wanted["input_ids"])
    if "Said one" not in text or ("tools" in row and "Å" not in text.replace("Århus", "")):
        return None
    recipe = {
        "model": {key: value for key, value in SIZES.items() if key != "vocab_size"} | {"hybrid_override_pattern": "*"},
        "tokenizer": str(folder),
        "data": {"file": str(shop.write("rows.jsonl", json.dumps(row)))},
        "stages": [{"length": 16384, "steps": 1}],
    }
    try:
        ours = json.loads(shop.spantrain("preview", shop.write("recipe.yaml", json.dumps(recipe)), "--json"))
    except RuntimeError as error:
        return str(error).strip()[-200:]
    if ours["tokens"] != wanted["input_ids"]:
        return f"the text is {tokenizer.decode(ours['tokens'])!r}, not {text!r}"
    positions = [position + 1 for position in ours["loss_positions"]]
    learnt = tokenizer.decode([ours["tokens"][position] for position in positions])
    if has_blocks:
        is_right = positions == [position for position, flag in enumerate(wanted["assistant_masks"]) if flag]
    else:
        is_right = learnt.count("Said") == text.count("Said") and "Given" not in learnt
    return "" if is_right else f"the loss is on {learnt!r}"


def check(shop: Workshop) -> Iterator[Verdict]:
    templates = download_templates(shop)
    if not templates:
        yield Verdict("skipped", "real chat templates", f"pip cannot download {TRL}")
        return
    faults: dict[str, dict[str, str]] = {kind: {} for kind in ROWS}
    for name, template in sorted(templates.items()):
        tokenizer, folder = tokenizer_for(shop, template), shop.new_path("tokenizer")
        tokenizer.save_pretrained(folder)
        for kind, row in ROWS.items():
            if (found := fault(shop, tokenizer, folder, row)) is not None:
                faults[kind][name] = found
    for kind, by_template in faults.items():
        wrong = "".join(f"\n  {name}: {found}" for name, found in by_template.items() if found)
        figures = f"{len(by_template)} of {len(templates)} templates take it{wrong}"
        yield holds(f"{kind}: same tokens, loss on the answers", bool(by_template) and not wrong, figures)
