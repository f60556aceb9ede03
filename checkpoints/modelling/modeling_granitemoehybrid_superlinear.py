# SPDX-License-Identifier: Apache-2.0
"""Granite with Superlinear attention, as spantrain exports it."""

from transformers import GraniteMoeHybridConfig, GraniteMoeHybridForCausalLM

from .modeling_superlinear import SuperlinearModelMixin, share_tensor_names
from .modeling_superlinear_geometry import SuperlinearSettings


class GraniteMoeHybridSuperlinearConfig(SuperlinearSettings, GraniteMoeHybridConfig):
    model_type = "granitemoehybrid_superlinear"


class GraniteMoeHybridSuperlinearForCausalLM(SuperlinearModelMixin, GraniteMoeHybridForCausalLM):
    config_class = GraniteMoeHybridSuperlinearConfig


share_tensor_names(GraniteMoeHybridSuperlinearConfig.model_type)
