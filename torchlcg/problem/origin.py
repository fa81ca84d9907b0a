"""Moves the origin into a box that lies far from it, so that no digits go on the distance."""

from dataclasses import replace

import numpy as np
import torch

from ..domains.boxes import box_sides, with_sides
from ..utils.arrays import some
from .arguments import Problem


def centred(problem: Problem) -> Problem:
    """A problem of built-in functions, in the variable `x - flat_domain.origin`."""
    domain = problem.flat_domain
    sides = box_sides(domain.original, domain.size)
    nearest = np.minimum(np.maximum(sides[0], 0), sides[1])
    # Within a factor of two of each other, the sides subtract and add back exactly.
    far = np.abs(nearest) >= sides[1] - sides[0]
    if problem.evaluator is not None or not some(nearest := np.where(far, nearest, 0.0)):
        return problem
    origin = torch.from_numpy(nearest).to(domain.device)
    with torch.no_grad():
        functions = [function.around(origin) for function in problem.functions]
    moved = replace(domain, original=with_sides(domain.original, sides - nearest), origin=origin)
    return replace(problem, functions=functions, flat_domain=moved)
