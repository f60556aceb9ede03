# SPDX-License-Identifier: Apache-2.0
"""SmolLM3 with Superlinear attention, as spantrain exports it."""

from transformers import SmolLM3Config, SmolLM3ForCausalLM

from .modeling_superlinear import SuperlinearModelMixin, share_tensor_names
from .modeling_superlinear_geometry import SuperlinearSettings


class SmolLM3SuperlinearConfig(SuperlinearSettings, SmolLM3Config):
    model_type = "smollm3_superlinear"


class SmolLM3SuperlinearForCausalLM(SuperlinearModelMixin, SmolLM3ForCausalLM):
    config_class = SmolLM3SuperlinearConfig


share_tensor_names(SmolLM3SuperlinearConfig.model_type)
