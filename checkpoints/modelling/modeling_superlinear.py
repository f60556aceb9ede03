# SPDX-License-Identifier: Apache-2.0
"""Puts Superlinear attention into a model of transformers 5.27.1 or later. Everything else stays the library's.

model = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers import Cache, PreTrainedConfig, PreTrainedModel
from transformers.conversion_mapping import get_checkpoint_conversion_mapping, register_checkpoint_conversion_mapping
from transformers.utils.versions import require_version

from .modeling_superlinear_adapter import holds_only_adapter, load_with_adapter
from .modeling_superlinear_attention import Rotary, attend_block
from .modeling_superlinear_geometry import Geometry
from .modeling_superlinear_kernels import is_as_in_paper, kernels_take, search_and_attend
from .modeling_superlinear_search import PooledSearch, Routes, best_paths

require_version("transformers>=5.27.1", "Earlier releases have another cache, and compute Mamba layers differently.")

QUERY_BLOCK = 2048  # positions that are attended for together


@dataclass
class Block:
    """Some adjacent queries of one sequence."""

    rows: slice  # among the sequence's new tokens
    geometry: Geometry
    routes: Routes | None = None  # of the pooled search, once its layer has run


@dataclass
class ForwardPass:
    """What the attention layers of one call share."""

    mask: Tensor | None  # [batch, cached + new]: false for padding, which is taken out, so positions count real tokens
    rotary: Rotary
    blocks: dict[int, list[Block]] = field(default_factory=dict)  # by row of the batch


def split_into_blocks(config: PreTrainedConfig, queries: int, keys: int, device: torch.device) -> list[Block]:
    """The queries are the last of the keys' positions."""
    positions = torch.arange(keys - queries, keys, device="cpu")
    dense = int((positions < config.span_attention_dense_below).sum())
    cuts = sorted({*range(0, queries, QUERY_BLOCK), dense, queries})
    return [
        Block(slice(start, stop), Geometry(config, positions[start:stop], device)) for start, stop in pairwise(cuts)
    ]


def recomputed(function: Callable[..., Tensor], *inputs: object) -> Tensor:
    """Keeps only the inputs for the backward pass."""
    return checkpoint(function, *inputs, use_reentrant=False) if torch.is_grad_enabled() else function(*inputs)


class SuperlinearAttention(nn.Module):
    """Takes over the projections and norms of a family's own attention layer."""

    def __init__(self, dense: nn.Module, pooling_layer: int | None) -> None:
        super().__init__()
        config = self.config = dense.config
        self.layer_idx, self.head_dim, self.scaling = dense.layer_idx, dense.head_dim, dense.scaling
        self.use_rope = getattr(dense, "use_rope", True)
        self.q_proj, self.k_proj, self.v_proj, self.o_proj = dense.q_proj, dense.k_proj, dense.v_proj, dense.o_proj
        self.q_norm, self.k_norm = (getattr(dense, name, nn.Identity()) for name in ("q_norm", "k_norm"))

        is_pooled = config.span_attention_search_key == "pooled"
        self.searches = not config.span_attention_layers or self.layer_idx in config.span_attention_layers
        self.pools = is_pooled and self.layer_idx == pooling_layer
        if self.pools:
            self.search_proj = nn.Linear(config.hidden_size, config.span_attention_search_width, bias=False)
        further = (f"search_proj_{level}" for level in range(2, config.span_attention_search_steps))
        self.own_search_names = ["search_proj", *further] if self.searches and not is_pooled else []
        for name in self.own_search_names:
            self.add_module(name, nn.Linear(config.hidden_size, self.q_proj.out_features, bias=False))

    def forward(
        self, hidden_states: Tensor, *, superlinear: ForwardPass, cache: Cache | None = None, **_: object
    ) -> tuple[Tensor, None]:
        batch, length = hidden_states.shape[:2]
        mask, rotary = superlinear.mask, superlinear.rotary if self.use_rope else Rotary()
        total = length + (cache.get_seq_length(self.layer_idx) if cache is not None else 0)
        if mask is not None and mask.shape != (batch, total):
            raise ValueError(f"attention_mask must be {batch} x {total}: the cached tokens, then the new ones")
        mask = None if mask is None else mask.to(hidden_states.device)
        positions = torch.arange(total, device=hidden_states.device)[None] if mask is None else mask.cumsum(1) - 1
        positions = positions[:, None, -length:]

        def heads_of(project: nn.Module) -> Tensor:
            """[batch, KV heads, length, heads of that KV head, size]"""
            return (
                project(hidden_states)
                .view(batch, length, self.config.num_key_value_heads, -1, self.head_dim)
                .transpose(1, 2)
            )

        queries = self.q_norm(heads_of(self.q_proj))
        levels = [rotary(heads_of(self.get_submodule(name)), positions[..., None]) for name in self.own_search_names]
        search = torch.stack(levels, -2) if levels else None
        keys, values = (
            rotary(self.k_norm(heads_of(self.k_proj))[..., 0, :], positions),
            heads_of(self.v_proj)[..., 0, :],
        )
        keys, values, projection = self.with_past(keys, values, hidden_states, cache)

        output = torch.zeros_like(queries, dtype=values.dtype)
        for row in range(batch):
            real, new = (slice(None), slice(None)) if mask is None else (mask[row], mask[row, -length:])
            row_queries, row_keys, row_values = queries[row][:, new], keys[row][:, real], values[row][:, real]
            if row not in superlinear.blocks:
                superlinear.blocks[row] = split_into_blocks(
                    self.config, row_queries.shape[1], row_keys.shape[1], keys.device
                )
            blocks, row_search = superlinear.blocks[row], None if search is None else search[row][:, new]
            with torch.autocast(keys.device.type, enabled=False):
                if projection is not None:
                    self.search_for_all_layers(projection[row][real], blocks)
                output[row][:, new] = self.attend(row_queries, row_search, row_keys, row_values, blocks, rotary).to(
                    output
                )
        return self.o_proj(output.transpose(1, 2).flatten(2)), None

    def with_past(
        self, keys: Tensor, values: Tensor, hidden_states: Tensor, cache: Cache | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Keys, values and the pooled search's projection [batch, length, width], of the cached tokens and the new."""
        projection = self.search_proj(hidden_states) if self.pools else None
        if cache is None:
            return keys, values, projection
        if projection is None:
            keys, values = cache.update(keys, values, self.layer_idx)
            return keys, values, None
        # As further columns of the values, it is cropped, copied and reordered with them.
        heads, width = values.shape[1], projection.shape[2]
        columns = nn.functional.pad(projection, (0, -width % heads)).unflatten(2, (heads, -1)).transpose(1, 2)
        keys, both = cache.update(keys, torch.cat([values, columns], -1), self.layer_idx)
        return keys, both[..., : self.head_dim], both[..., self.head_dim :].transpose(1, 2).flatten(2)[..., :width]

    def search_for_all_layers(self, projection: Tensor, blocks: list[Block]) -> None:
        if searching := [block for block in blocks if block.geometry.top_k > 0]:
            search = PooledSearch(projection, self.config.span_attention_search_query_window)
            for block in searching:
                block.routes = search.routes(block.geometry)

    def attend(
        self, queries: Tensor, search: Tensor | None, keys: Tensor, values: Tensor, blocks: list[Block], rotary: Rotary
    ) -> Tensor:
        """One sequence, KV heads first."""
        rotates = rotary.frequencies is not None
        if blocks and search is not None and kernels_take(values) and is_as_in_paper(self.config, rotates):
            positions = torch.cat([block.geometry.positions for block in blocks])
            turned = rotary(queries.float() * self.scaling, positions[:, None])
            return search_and_attend(turned, search[..., 0, :], keys, values, self.config, blocks[0].geometry.window)

        def attend_head(head: int, block: Block, routes: Routes | None) -> Tensor:
            if search is not None and block.geometry.top_k > 0:
                routes = best_paths(search[head, block.rows].float(), keys[head], block.geometry)
            scaled = queries[head, block.rows].float() * self.scaling
            return attend_block(scaled, keys[head], values[head], routes, block.geometry, rotary)

        output = torch.empty_like(queries)
        for block in blocks:
            for head in range(len(keys)):
                output[head, block.rows] = recomputed(attend_head, head, block, block.routes if self.searches else None)
        return output


class SuperlinearModelMixin(PreTrainedModel):
    """Comes before a family's own ForCausalLM among the bases of a class."""

    takes_masks_by_layer_type = True
    _can_compile_fullgraph = False

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        for key, choices in (("positions", ("absolute", "shifted")), ("search_key", ("key", "pooled"))):
            if getattr(config, f"span_attention_{key}") not in choices:
                raise ValueError(f"span_attention_{key} must be one of {choices}")
        children = [(layer, name, child) for layer in self.model.layers for name, child in layer.named_children()]
        dense = {child.layer_idx: (layer, name, child) for layer, name, child in children if hasattr(child, "q_proj")}
        pooling_layer = min((index for index in dense if index >= config.span_attention_search_layer), default=None)
        for layer, name, attention in dense.values():
            layer.add_module(name, SuperlinearAttention(attention, pooling_layer))
        self.model.register_forward_pre_hook(self.start_pass, with_kwargs=True)
        self.post_init()

    @classmethod
    def start_pass(cls, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Hands the layers their masks ready-made, or the library would build one of length x length."""
        mask, cache, positions = (kwargs.get(name) for name in ("attention_mask", "cache", "position_ids"))
        if cache is not None and cache.is_compileable:
            raise ValueError("Superlinear attention needs the default, dynamic cache")
        if mask is None and positions is not None and (positions.diff() != 1).any():
            raise ValueError("Superlinear attention takes no packed sequences; pad them, and give an attention_mask")
        if mask is not None and (not isinstance(mask, Tensor) or mask.ndim != 2):
            raise ValueError(
                "Superlinear attention takes only an attention_mask of batch x length, which marks padding"
            )
        mask = None if mask is None or mask.all() else mask.bool()
        inputs = next(x for x in (*args, kwargs.get("input_ids"), kwargs.get("inputs_embeds")) if x is not None)
        by_type = {"full_attention": None, "linear_attention": None if mask is None else mask[:, -inputs.shape[1] :]}
        masks = by_type if cls.takes_masks_by_layer_type else inputs.new_empty(0, 0, 0, 0)
        embedding = getattr(model, "rotary_emb", None)
        rotary = Rotary() if embedding is None else Rotary(embedding.inv_freq, embedding.attention_scaling)
        return args, kwargs | {"attention_mask": masks, "superlinear": ForwardPass(mask, rotary)}

    @classmethod
    def _can_set_experts_implementation(cls) -> bool:
        """The library decides this by reading a class's own source file."""
        stock: Any = next(base for base in cls.__mro__ if base.__module__.startswith("transformers.models."))
        return bool(stock._can_set_experts_implementation())

    @classmethod
    def from_pretrained(
        cls, pretrained_model_name_or_path: str, *args: object, output_loading_info: bool = False, **kwargs: object
    ) -> object:
        """Fails where the library would only warn, and fill a missing tensor with random numbers."""
        load = partial(super().from_pretrained, output_loading_info=True)
        if holds_only_adapter(pretrained_model_name_or_path):
            kwargs.setdefault("config", pretrained_model_name_or_path)
            load = partial(load_with_adapter, load)
        model, info = load(pretrained_model_name_or_path, *args, **kwargs)
        for kind in ("missing", "unexpected"):
            if names := sorted(info[f"{kind}_keys"]):
                raise ValueError(f"the weights do not fit config.json; {kind}: {', '.join(names)}")
        return (model, info) if output_loading_info else model


def share_tensor_names(model_type: str) -> None:
    """The library renames tensors and stacks experts only for the model types that it knows."""
    if (conversions := get_checkpoint_conversion_mapping(model_type.removesuffix("_superlinear"))) is not None:
        register_checkpoint_conversion_mapping(model_type, conversions, overwrite=True)
