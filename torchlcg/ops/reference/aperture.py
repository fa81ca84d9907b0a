"""The pricing of apertures, in torch."""

from typing import Any

import torch
from torch import Tensor

from .dose_lines import dot_reference


def best_apertures_reference(*arguments: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    *_, starts, words, values, gradient, cells, allowed = arguments
    usable = cells >= 0 if allowed is None else (cells >= 0) & allowed[:, None, None]
    wanted = usable.new_zeros(len(starts) - 1)
    wanted[cells[usable]] = True
    prices = dot_reference(starts, words, values, gradient.double()[None], wanted)[0]
    costs = prices.new_zeros(cells.shape).masked_scatter(usable, prices[cells[usable]])
    best = run = prices.new_zeros(cells.shape[:2])
    start, left, right = cells.new_zeros(3, *cells.shape[:2])
    for cell in range(cells.shape[2]):
        start = torch.where(run >= 0, cell, start)
        run = torch.where(usable[..., cell], run.clamp(max=0) + costs[..., cell], 0)
        left = torch.where(run < best, start, left)
        right = torch.where(run < best, cell + 1, right)
        best = torch.minimum(best, run)
    return prices, best.sum(1), left * ~best.isnan(), right * ~best.isnan()
