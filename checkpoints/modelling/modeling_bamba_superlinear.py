# SPDX-License-Identifier: Apache-2.0
"""Bamba with Superlinear attention, as spantrain exports it."""

from transformers import BambaConfig, BambaForCausalLM

from .modeling_superlinear import SuperlinearModelMixin, share_tensor_names
from .modeling_superlinear_geometry import SuperlinearSettings


class BambaSuperlinearConfig(SuperlinearSettings, BambaConfig):
    model_type = "bamba_superlinear"


class BambaSuperlinearForCausalLM(SuperlinearModelMixin, BambaForCausalLM):
    config_class = BambaSuperlinearConfig


share_tensor_names(BambaSuperlinearConfig.model_type)
