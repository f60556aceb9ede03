# SPDX-License-Identifier: Apache-2.0
"""Qwen2 with Superlinear attention, as spantrain exports it."""

from transformers import Qwen2Config, Qwen2ForCausalLM

from .modeling_superlinear import SuperlinearModelMixin, share_tensor_names
from .modeling_superlinear_geometry import SuperlinearSettings


class Qwen2SuperlinearConfig(SuperlinearSettings, Qwen2Config):
    model_type = "qwen2_superlinear"


class Qwen2SuperlinearForCausalLM(SuperlinearModelMixin, Qwen2ForCausalLM):
    config_class = Qwen2SuperlinearConfig


share_tensor_names(Qwen2SuperlinearConfig.model_type)
