"""Chooses which parts of a plan to drop, on a quadratic model in their factors of intensity."""

import numpy as np

from ...utils.arrays import Array


def _inverse(hessian: Array) -> Array:
    ridge = 1e-3 * hessian.diagonal() + 1e-5 * (hessian.diagonal().mean() or 1)
    return np.linalg.inv(hessian + np.diag(ridge))


def losses(hessian: Array) -> Array:
    """What dropping each part costs, once the others have made up for it."""
    return 0.5 / _inverse(hessian).diagonal()


def eliminate(hessian: Array, count: int) -> Array:
    """Drop the cheapest part until `count` remain. Returns each part's factor, 0 if dropped."""
    inverse, factors, kept = _inverse(hessian), np.ones(len(hessian)), np.ones(len(hessian), bool)
    while kept.sum() > count:
        costs = factors[kept].clip(min=0) ** 2 / inverse.diagonal()[kept]
        dropped = kept.nonzero()[0][costs.argmin()]
        shift = inverse[dropped] / inverse[dropped, dropped]
        factors -= factors[dropped] * shift
        inverse = inverse - np.outer(shift, inverse[dropped])
        kept[dropped] = False
    return factors.clip(min=0.05) * kept
