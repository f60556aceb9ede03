# SPDX-License-Identifier: Apache-2.0
"""Llama with Superlinear attention, as spantrain exports it."""

from transformers import LlamaConfig, LlamaForCausalLM

from .modeling_superlinear import SuperlinearModelMixin, share_tensor_names
from .modeling_superlinear_geometry import SuperlinearSettings


class LlamaSuperlinearConfig(SuperlinearSettings, LlamaConfig):
    model_type = "llama_superlinear"


class LlamaSuperlinearForCausalLM(SuperlinearModelMixin, LlamaForCausalLM):
    config_class = LlamaSuperlinearConfig
    takes_masks_by_layer_type = False


share_tensor_names(LlamaSuperlinearConfig.model_type)
