"""Prefill and decoding in llama.cpp, timed by its own llama-batched-bench, which times both on one prompt."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

import gguf
import torch
from safetensors.torch import load_file

from contenders import output_of

LLAMA_BENCH = "llama-batched-bench"
DECODED_TOKENS = 16


def write_gguf(model: Path, file: Path, kind: str) -> Path:
    """The matrices are f16 or bf16. The file serves timing alone: it has no tokenizer, and its rows of queries and keys
    keep the order of transformers, which llama.cpp pairs differently when it rotates them."""
    config = json.loads((model / "config.json").read_text())
    if config["model_type"] != "llama":
        sys.exit(f"{model} is a {config['model_type']} model; the comparison with llama.cpp needs a llama one")
    writer = gguf.GGUFWriter(file, "llama")
    writer.add_tokenizer_model("none")
    writer.add_vocab_size(config["vocab_size"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    for shard in sorted(model.glob("*.safetensors")):
        for name, tensor in load_file(shard).items():
            own_name = names.get_name(name, try_suffixes=(".weight", ".bias"))
            if tensor.dim() == 1:
                writer.add_tensor(own_name, tensor.float().numpy())
            elif kind == "f16":
                writer.add_tensor(own_name, tensor.half().numpy())
            else:
                raw = tensor.bfloat16().view(torch.uint8).numpy()
                writer.add_tensor(own_name, raw, raw_dtype=gguf.GGMLQuantizationType.BF16)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return file


@dataclass(frozen=True)
class LlamaCpp:
    file: Path
    threads: int
    flash_attention: bool

    def settings(self) -> str:
        return f"{self.file.stem} weights {'with' if self.flash_attention else 'without'} flash attention"

    def rates(self, length: int) -> tuple[float, float]:
        """Tokens a second: of a prefill of that length, and of decoding after it. A short prompt is read twice, since
        the first reading also touches new memory."""
        prompts = f"{length},{length}" if length <= 2048 else str(length)
        flags = (
            f"--threads {self.threads} --flash-attn {'on' if self.flash_attention else 'off'} --output-format jsonl"
            f" --ctx-size {length + DECODED_TOKENS} -npp {prompts} -ntg {DECODED_TOKENS} -npl 1"
        )
        printed, _ = output_of([LLAMA_BENCH, "--model", self.file, *flags.split()])
        last = json.loads(printed.splitlines()[-1])
        return float(last["speed_pp"]), float(last["speed_tg"])
