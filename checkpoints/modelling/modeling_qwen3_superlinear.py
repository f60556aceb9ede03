# SPDX-License-Identifier: Apache-2.0
"""Qwen3 with Superlinear attention, as spantrain exports it."""

from transformers import Qwen3Config, Qwen3ForCausalLM

from .modeling_superlinear import SuperlinearModelMixin, share_tensor_names
from .modeling_superlinear_geometry import SuperlinearSettings


class Qwen3SuperlinearConfig(SuperlinearSettings, Qwen3Config):
    model_type = "qwen3_superlinear"


class Qwen3SuperlinearForCausalLM(SuperlinearModelMixin, Qwen3ForCausalLM):
    config_class = Qwen3SuperlinearConfig


share_tensor_names(Qwen3SuperlinearConfig.model_type)
