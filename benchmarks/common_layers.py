"""Layers that people often ask for, forward and backward, against cvxpylayers and qpth.

qpth pins an old numpy, so install it with `pip install --no-deps qpth`.
"""

import importlib.util
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor, eye, ones, rand, randn, zeros

from torchlcg import Box, L1Norm, L2Ball, L2Norm, Linear, NegEntropy, Quadratic, Simplex
from torchlcg.nn import Layer

from .measure import arguments, fastest, header, milliseconds, row

WIDE = Box(-100, 100)


class Case(NamedTuple):
    inputs: list[Tensor]
    ours: Layer
    conic: Callable[..., tuple[Any, list[Any]]]  # cvxpy's cost and limits, of x and the inputs
    dense: Callable[..., tuple[Tensor, ...]] | None = None  # qpth's Q, p, G, h, A and b


def nearest(point: Tensor) -> Quadratic:
    return Quadratic(eye(len(point)), -point)


def dense_qp(batch: int, n: int = 60, equalities: int = 10) -> Case:
    """Every datum is learnt."""
    G, A, inside = randn(batch, n, n), randn(batch, equalities, n), randn(batch, n, 1)
    h, b = (G @ inside)[..., 0] + rand(batch, n), (A @ inside)[..., 0]

    def square(root: Tensor) -> Tensor:
        return root.mT @ root + 1e-3 * eye(n)

    def build(root: Tensor, q: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Any:
        return Quadratic(square(root), q), [Linear(G) <= h, Linear(A) == b]

    def conic(x: Any, root: Any, q: Any, G: Any, h: Any, A: Any, b: Any) -> Any:
        cost = (cp.sum_squares(root @ x) + 1e-3 * cp.sum_squares(x)) / 2 + q @ x
        return cost, [G @ x <= h, A @ x == b]

    inputs = [randn(batch, n, n), randn(batch, n), G, h, A, b]
    return Case(inputs, Layer(build, WIDE, 0), conic, lambda root, *rest: (square(root), *rest))


def sparsemax(batch: int, n: int = 50) -> Case:
    return Case(
        [randn(batch, n)],
        Layer(lambda s: (nearest(s), []), Simplex(), 0),
        lambda x, s: (cp.sum_squares(x - s), [x >= 0, cp.sum(x) == 1]),
        lambda s: (eye(n), -s, -eye(n), zeros(n), ones(1, n), ones(1)),
    )


def isotonic_regression(batch: int, n: int = 50) -> Case:
    falls = -eye(n).diff(dim=0)
    return Case(
        [randn(batch, n) + torch.linspace(0, 3, n)],
        Layer(lambda s: (nearest(s), [Linear(falls) <= 0]), WIDE, 0),
        lambda x, s: (cp.sum_squares(x - s), [cp.diff(x) >= 0]),
        lambda s: (eye(n), -s, falls, zeros(n - 1), Tensor(), Tensor()),
    )


def predictive_control(batch: int, steps: int = 10, states: int = 4, controls: int = 2) -> Case:
    """The variable holds every state, and then every control."""
    drift, gain, split = (
        eye(states) + 0.1 * randn(states, states),
        randn(states, controls),
        steps * states,
    )
    carried = torch.kron(ones(steps - 1).diag(-1), drift)
    A = torch.cat([eye(split) - carried, -torch.kron(eye(steps), gain)], 1)
    first, n = torch.nn.functional.pad(drift, (0, 0, 0, split - states)), A.shape[1]
    sides = torch.where(torch.arange(n) < split, 100, 0.5)
    G = torch.cat([eye(n)[split:], -eye(n)[split:]])
    return Case(
        [randn(batch, states)],
        Layer(lambda s: (Quadratic(eye(n)), [Linear(A) == first @ s]), Box(-sides, sides), 0),
        lambda x, s: (
            cp.sum_squares(x),
            [A.numpy() @ x == first.numpy() @ s, cp.abs(x[split:]) <= 0.5],
        ),
        lambda s: (eye(n), zeros(n), G, ones(len(G)) / 2, A, s @ first.T),
    )


def projection_on_a_ball(batch: int, n: int = 20) -> Case:
    return Case(
        [randn(batch, n)],
        Layer(lambda s: (nearest(s), []), L2Ball(2), 0),
        lambda x, s: (cp.sum_squares(x - s), [cp.norm(x) <= 2]),
    )


def capped_softmax(batch: int, n: int = 20) -> Case:
    return Case(
        [randn(batch, n), 0.08 + 0.05 * rand(batch, n)],
        Layer(lambda s, caps: (NegEntropy() - Linear(s), [Linear(eye(n)) <= caps]), Simplex(), 0),
        lambda x, s, caps: (-s @ x - cp.sum(cp.entr(x)), [x <= caps, cp.sum(x) == 1]),
    )


def soft_top_five(batch: int, n: int = 20) -> Case:
    binary = NegEntropy() + NegEntropy(-eye(n), 1.0)
    return Case(
        [2 * randn(batch, n)],
        Layer(lambda s: (binary - Linear(s), []), Simplex(total=5, upper=1), 0),
        lambda x, s: (-s @ x - cp.sum(cp.entr(x) + cp.entr(1 - x)), [cp.sum(x) == 5]),
    )


def lasso(batch: int, n: int = 20, rows: int = 30) -> Case:
    A = randn(rows, n)
    return Case(
        [randn(batch, rows), 2 + rand(batch)],
        Layer(
            lambda y, price: (Quadratic(A.T @ A, -y @ A) + price * L1Norm(), []), Box(-10, 10), 0
        ),
        lambda x, y, price: (cp.sum_squares(A.numpy() @ x - y) / 2 + price * cp.norm1(x), []),
    )


def second_order_cone(batch: int, n: int = 20) -> Case:
    A = randn(30, n)
    return Case(
        [randn(batch, n)],
        Layer(lambda c: (Linear(c), [L2Norm(A, 0.1) <= 1]), WIDE, 0),
        lambda x, c: (c @ x, [cp.norm(A.numpy() @ x + 0.1) <= 1]),
    )


def softmax_as_a_plain_function(batch: int, n: int = 20) -> Case:
    return Case(
        [randn(batch, n)],
        Layer(lambda s: (lambda x: x @ (x.log() - s), []), Simplex(), 0, x0=ones(n)),
        lambda x, s: (-s @ x - cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
    )


CASES = [
    *(dense_qp, sparsemax, isotonic_regression, predictive_control, projection_on_a_ball),
    *(capped_softmax, soft_top_five, lasso, second_order_cone, softmax_as_a_plain_function),
]


def through_cvxpylayers(case: Case, size: int) -> Callable[..., Tensor]:
    x = cp.Variable(size)
    parameters = [cp.Parameter(own.shape[1:], nonneg=own.ndim == 1) for own in case.inputs]
    cost, limits = case.conic(x, *parameters)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), limits), parameters, [x])
    options = {"solve_method": "Clarabel", "n_jobs_forward": 1, "n_jobs_backward": 1}
    return lambda *inputs: layer(*inputs, solver_args=options)[0]


def losses(x: Tensor) -> Tensor:
    return x @ torch.arange(x.shape[1], device=x.device).double().cos()


def timed(layer: Callable[..., Tensor], inputs: list[Tensor], repeats: int) -> tuple[Any, ...]:
    """The seconds, the answers and the gradients."""

    def run() -> tuple[Any, ...]:
        leaves = [own.clone().requires_grad_() for own in inputs]
        x = layer(*leaves)
        return x.detach(), torch.autograd.grad(losses(x).sum(), leaves)

    seconds, found = fastest(run, repeats)
    return seconds, *found


def gradient_error(case: Case, gradients: list[Tensor]) -> float:
    """The worst item's, along a random direction, against central differences."""
    moves = [torch.randn_like(own) for own in case.inputs]
    up, down = (
        losses(
            case.ours(*(own + step * move for own, move in zip(case.inputs, moves, strict=True)))
        )
        for step in (1e-6, -1e-6)
    )
    slopes = sum((g * m).reshape(len(g), -1).sum(1) for g, m in zip(gradients, moves, strict=True))
    known = (up - down) / 2e-6
    return ((slopes - known).abs() / (1 + known.abs())).max().item()


def compare(name: str, case: Case, repeats: int) -> None:
    own, x, gradients = timed(case.ours, case.inputs, 3 * repeats)
    conic, theirs, _ = timed(through_cvxpylayers(case, x.shape[1]), case.inputs, repeats)
    over_qpth = "-"
    if (dense := case.dense) and importlib.util.find_spec("qpth"):
        from qpth.qp import QPFunction

        seconds = timed(lambda *own: QPFunction(verbose=-1)(*dense(*own)), case.inputs, repeats)[0]
        over_qpth = f"{seconds / own:.1f}"
    errors = (x - theirs).abs().max().item(), gradient_error(case, gradients)
    ratios = f"{conic / own:.1f}", over_qpth
    row(name, x.shape[1], milliseconds(own), *ratios, *(f"{error:.0e}" for error in errors))


def main() -> None:
    batch, repeats = (4, 1) if arguments(__doc__).quick else (64, 2)
    warnings.filterwarnings("ignore", module="cvxpy|diffcp|qpth")
    warnings.filterwarnings("ignore", "Sparse (CS[RC] tensor support|invariant checks)")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    print(f"A batch of {batch}, forward plus backward, in float64 on one CPU thread.")
    header(
        *("Layer", "Variables", "torchlcg, ms", "cvxpylayers / ours", "qpth / ours"),
        *("Answers apart", "Gradient error"),
    )
    for make in CASES:
        torch.manual_seed(0)
        compare(make.__name__.replace("_", " "), make(batch), repeats)


if __name__ == "__main__":
    main()
