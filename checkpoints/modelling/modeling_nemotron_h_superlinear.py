# SPDX-License-Identifier: Apache-2.0
"""Nemotron-H with Superlinear attention, as spantrain exports it."""

from transformers import NemotronHConfig, NemotronHForCausalLM

from .modeling_superlinear import SuperlinearModelMixin, share_tensor_names
from .modeling_superlinear_geometry import SuperlinearSettings


class NemotronHSuperlinearConfig(SuperlinearSettings, NemotronHConfig):
    model_type = "nemotron_h_superlinear"


class NemotronHSuperlinearForCausalLM(SuperlinearModelMixin, NemotronHForCausalLM):
    config_class = NemotronHSuperlinearConfig


share_tensor_names(NemotronHSuperlinearConfig.model_type)
