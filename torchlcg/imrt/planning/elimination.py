"""Chooses which parts of a plan to drop, on a quadratic model in their factors of intensity."""

import numpy as np

from ...utils.arrays import Array


def _inverse(bend: Array) -> Array:
    ridge = 1e-3 * bend.diagonal() + 1e-5 * (bend.diagonal().mean() or 1)
    return np.linalg.inv(bend + np.diag(ridge))


def losses(bend: Array) -> Array:
    """What dropping each part costs, once the others have made up for it."""
    return 0.5 / _inverse(bend).diagonal()


def eliminate(bend: Array, count: int) -> Array:
    """Drop the cheapest part until `count` remain. Returns each part's factor, 0 if dropped."""
    inverse, factors, kept = _inverse(bend), np.ones(len(bend)), np.ones(len(bend), bool)
    while kept.sum() > count:
        costs = factors[kept].clip(min=0) ** 2 / inverse.diagonal()[kept]
        dropped = kept.nonzero()[0][costs.argmin()]
        shift = inverse[dropped] / inverse[dropped, dropped]
        factors -= factors[dropped] * shift
        inverse = inverse - np.outer(shift, inverse[dropped])
        kept[dropped] = False
    return factors.clip(min=0.05) * kept
