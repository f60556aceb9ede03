"""A LoRA step in transformers with PEFT. It runs as a program of its own, so that its memory can be measured."""

import json
import sys
import time
from dataclasses import asdict, dataclass

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from attention import DTYPES
from contenders import output_of

LORA_RANK = 16


@dataclass(frozen=True)
class PeftStep:
    model: str
    threads: int
    precision: str

    def seconds(self, length: int) -> float:
        """The better of two steps."""
        torch.set_num_threads(self.threads)
        base = AutoModelForCausalLM.from_pretrained(
            self.model, dtype=DTYPES[self.precision], attn_implementation="sdpa"
        )
        model = get_peft_model(base, LoraConfig(r=LORA_RANK, target_modules="all-linear")).train()
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(trained, lr=1e-4, fused=True)
        tokens = torch.randint(base.config.vocab_size, (1, length))
        times = []
        for _ in range(2):
            start = time.perf_counter()
            model(tokens, labels=tokens, use_cache=False).loss.backward()
            torch.nn.utils.clip_grad_norm_(trained, 1.0)
            optimizer.step()
            optimizer.zero_grad()
            times.append(time.perf_counter() - start)
        return min(times)

    def measure(self, length: int) -> tuple[float, int]:
        """A step's seconds, and the peak resident bytes."""
        printed, resident = output_of([sys.executable, __file__, json.dumps([asdict(self), length])])
        return float(printed.splitlines()[-1]), resident


if __name__ == "__main__":
    settings, tokens_in_step = json.loads(sys.argv[1])
    print(PeftStep(**settings).seconds(tokens_in_step))
