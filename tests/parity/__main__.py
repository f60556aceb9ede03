"""Compares spantrain with transformers on random models and on SmolLM2. Exits with 1 if any check fails.

`./run parity score --help` tells how to score an export in transformers.
"""

import argparse
import os
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
import transformers

from tests.parity import (
    adapter_exports,
    adapters,
    chat_templates,
    exports,
    families,
    modelling,
    probes,
    real_model,
    tokens,
    training,
)
from tests.parity.verdict import Verdict, holds
from tests.parity.workshop import Workshop

Checks = Callable[[Workshop], Iterator[Verdict]]
GROUPS: dict[str, Checks] = {
    "probe": probes.check_fp32,
    "bf16": probes.check_bf16,
    "families": families.check_dense,
    "spans": families.check_superlinear,
    "training": training.check,
    "tuning": training.check_families,
    "export": exports.check,
    "adapter": adapter_exports.check,
    "peft": adapters.check,
    "tokenizer": tokens.check,
    "chat": chat_templates.check,
    "modelling": modelling.check,
    "generate": modelling.check_families,
    "smollm2": real_model.check,
}


def verdicts(checks: Checks, shop: Workshop) -> Iterator[Verdict]:
    """A group that breaks off has failed, and the others still run."""
    try:
        yield from checks(shop)
    except Exception as error:
        traceback.print_exc()
        yield holds(f"the rest of this group, stopped by {type(error).__name__}", False)


def main() -> int:
    parser = argparse.ArgumentParser(prog="./run parity", description=__doc__)
    parser.add_argument("--program", type=Path, default=Path("build/spantrain"), help="the spantrain to check")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS), help="default: every group")
    parser.add_argument("--seed", type=int, default=1, help="of the models and their inputs; default: %(default)s")
    options = parser.parse_args()

    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    outside = os.environ.get("SPANTRAIN_TEST_DATA")
    results = []
    print(f"transformers {transformers.__version__}, PyTorch {torch.__version__}, seed {options.seed}")
    with tempfile.TemporaryDirectory(prefix="spantrain-parity-") as scratch:
        shop = Workshop(options.program, Path(scratch), options.seed, Path(outside) if outside else None)
        for group in options.only:
            torch.manual_seed(options.seed)
            for verdict in verdicts(GROUPS[group], shop):
                print(f"{verdict.word:<7} {group:<9} {verdict.what:<62} {verdict.figures}".rstrip(), flush=True)
                results.append(verdict.word)
    print(f"{results.count('ok')} passed, {results.count('FAILED')} failed, {results.count('skipped')} skipped")
    return int("FAILED" in results)


if __name__ == "__main__":
    sys.exit(main())
