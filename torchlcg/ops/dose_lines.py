"""Operators on packed sparse lines (rows or columns); csrc/shared/dose_lines.h has the format."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .library import define
from .reference.dose_lines import dot_reference, flip_reference, pack_reference, sum_reference


class Lines(NamedTuple):
    """The rows, or the columns, of a sparse matrix."""

    starts: Tensor  # (lines + 1, 2) int64: each line's first word and first value
    words: Tensor  # int32: a step in windows of 16 positions, and a bit for each entry there
    values: Tensor  # float32


def _unknown_size(like: Tensor, dtype: torch.dtype) -> Tensor:
    return like.new_empty(torch.library.get_ctx().new_dynamic_size(), dtype=dtype)


def _pack_fake(offsets: Tensor, indices: Tensor, rows: Tensor | None, width: int) -> Any:
    size = offsets.shape[0] if rows is None else rows.shape[0] + 1
    return offsets.new_empty(size, 2, dtype=torch.int64), _unknown_size(offsets, torch.int32)


def _flip_fake(starts: Tensor, words: Tensor, values: Tensor, width: int) -> Any:
    flipped = _unknown_size(words, torch.int32), _unknown_size(values, torch.float32)
    return starts.new_empty(width + 1, 2), *flipped


_LINES = "Tensor starts, Tensor words, Tensor values"
dose_pack = define(
    "dose_pack(Tensor offsets, Tensor indices, Tensor? rows, SymInt width) -> (Tensor, Tensor)",
    pack_reference,
    _pack_fake,
)
dose_flip = define(
    f"dose_flip({_LINES}, SymInt width) -> (Tensor, Tensor, Tensor)", flip_reference, _flip_fake
)
dose_dot = define(
    f"dose_dot({_LINES}, Tensor vectors, Tensor? wanted) -> Tensor",
    dot_reference,
    lambda starts, _, __, vectors, wanted: vectors.new_empty(vectors.shape[0], starts.shape[0] - 1),
)
dose_sum = define(
    f"dose_sum({_LINES}, Tensor weights, SymInt width) -> Tensor",
    sum_reference,
    lambda _, __, ___, weights, width: weights.new_empty(weights.shape[0], width),
)


def _save_lines(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *lines, operand, last = inputs
    if lines[2].requires_grad:
        raise RuntimeError("dose products are not differentiable in the matrix")
    ctx.save_for_backward(*lines, last if isinstance(last, Tensor) else None)
    ctx.width = operand.shape[1]


def _dot_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    *lines, wanted = ctx.saved_tensors
    grad = grad if wanted is None else torch.where(wanted, grad, 0)
    return None, None, None, dose_sum(*lines, grad.contiguous(), ctx.width), None


def _sum_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return None, None, None, dose_dot(*ctx.saved_tensors[:3], grad.contiguous(), None), None


torch.library.register_autograd(dose_dot, _dot_backward, setup_context=_save_lines)
torch.library.register_autograd(dose_sum, _sum_backward, setup_context=_save_lines)
