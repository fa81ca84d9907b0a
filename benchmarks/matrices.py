"""The matrix sets: torchlcg beside accelerated projected gradient, and beside Clarabel.

Both sides get the same plain function, start and thread. Projected gradient has backtracking and
restarts, and on the nuclear ball a randomised SVD that is told the rank. It stops at a Frank-Wolfe
gap of 1e-6 of the objective, which it checks every ten steps and does not prove. Time is CPU time.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

import torchlcg

from .measure import header, peak_memory, row

GAP = 1e-6
RANK = 5


class Problem(NamedTuple):
    function: Callable
    domain: torchlcg.Domain
    start: torch.Tensor
    project: Callable
    built_in: Callable | None = None  # makes the same function from built-ins


def onto_simplex(values, total):
    ranked = values.sort(descending=True).values
    counts = torch.arange(1, len(values) + 1, device=values.device)
    return torch.relu(values - ((ranked.cumsum(0) - total) / counts).max())


def squared_error(places, size, wanted):
    """The mean squared error on some entries, as a built-in function."""
    indices = torch.stack([torch.arange(len(places)), places])
    pick = torch.sparse_coo_tensor(
        indices, torch.ones_like(wanted), (len(places), size), check_invariants=False
    )
    return torchlcg.SquaredHinge(pick, lower=wanted, upper=wanted)


def completion(side, share):
    """A noisy share of the entries of a matrix of low rank, in a ball of 0.8 of its norm."""
    left, right = torch.randn(2, side, RANK)
    core = torch.linalg.qr(left).R @ torch.linalg.qr(right).R.T
    radius = 0.8 * torch.linalg.svdvals(core).sum().item()
    places = (torch.rand(side * side) < share).nonzero()[:, 0]
    seen = (left[places // side] * right[places % side]).sum(1) + 0.1 * torch.randn(len(places))

    def project(matrix):
        u, values, v = torch.svd_lowrank(matrix, 3 * RANK, niter=4)
        return (u * (onto_simplex(values, radius) if values.sum() > radius else values)) @ v.T

    return Problem(
        lambda matrix: (matrix.reshape(-1)[places] - seen).square().mean(),
        torchlcg.NuclearBall(radius),
        torch.zeros(side, side),
        project,
        lambda: squared_error(places, side * side, seen),
    )


def phase_retrieval(side):
    """Ten noisy quadratic measurements for each row of a matrix of rank 3."""
    factor, probes = torch.randn(side, 3), torch.randn(10 * side, side)
    measured = (probes @ factor / factor.norm()).square().sum(1) + 0.1 * torch.randn(len(probes))

    def project(matrix):
        values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
        return (vectors * onto_simplex(values, 1.0)) @ vectors.T

    return Problem(
        lambda matrix: (((probes @ matrix) * probes).sum(1) - measured).square().mean(),
        torchlcg.Spectraplex(),
        torch.eye(side) / side,
        project,
    )


def projected_gradient(problem):
    """Returns the objective that it reached, and its steps."""

    def tangent(point):
        point = point.detach().requires_grad_()
        value = problem.function(point)
        return value.item(), torch.autograd.grad(value, point)[0]

    point = probe = problem.start
    weight, rate, previous = 1.0, 0.0, math.inf
    for steps in itertools.count(1):
        value, slope = tangent(probe)
        rate = 1.2 * rate or value / slope.square().sum().item()
        while True:
            following = problem.project(torch.add(probe, slope, alpha=-rate))
            move, objective = (following - probe).flatten(), problem.function(following).item()
            if objective <= value * (1 + 1e-14) + slope.flatten() @ move + move @ move / (2 * rate):
                break
            rate /= 2
        last = 1.0 if objective > previous else weight
        weight = 0.5 + math.sqrt(0.25 + last**2)
        probe = following.lerp(point, (1 - last) / weight)
        point, previous = following, objective
        if steps % 10 == 0:
            slope = tangent(point)[1]
            gap = torch.sum(slope * (point - problem.domain.lmo(slope)))
            if gap <= GAP * objective or steps >= 1000:
                return objective, steps


def ours(function, domain, start):
    result = torchlcg.solve(function, domain=domain, x0=start, convex=True)
    assert result.status == "optimal", result
    return result.objective, result.iterations


def clarabel_nearest(target):
    """The least mean squared distance to a doubly stochastic matrix, with no modelling layer."""
    import clarabel

    side, size = len(target), target.size
    ones, lines = np.ones((1, side)), sp.eye(side)
    rows = sp.vstack([sp.kron(lines, ones), sp.kron(ones, lines).tocsr()[1:], -sp.eye(size)])
    limits = np.r_[np.ones(2 * side - 1), np.zeros(size)]
    cones = [clarabel.ZeroConeT(2 * side - 1), clarabel.NonnegativeConeT(size)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = GAP
    square = sp.eye(size, format="csc")
    found = clarabel.DefaultSolver(square, -target.ravel(), rows.tocsc(), limits, cones, settings)
    solution = found.solve()
    return np.mean((solution.x - target.ravel()) ** 2), solution.iterations


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    objective: float
    steps: int


def measured(run, *given, repeats=1):
    peak_memory()
    times = []
    for _ in range(repeats):
        began = time.process_time()
        answer = run(*given)
        times.append(time.process_time() - began)
    return Run(min(times), peak_memory() / 1e9, *answer)


def compare(name, own, peer):
    row(
        name,
        f"{own.seconds:.2f}",
        f"{peer.seconds:.2f}",
        f"{own.seconds / peer.seconds:.2f}",
        f"{own.steps} / {peer.steps}",
        f"{own.gigabytes:.1f} / {peer.gigabytes:.1f}",
        f"{own.objective / peer.objective - 1:+.0e}",
    )


def titles(peer):
    figures = "Steps, ours / peer's", "Peak GB, ours / peer's", "Objective, ours over peer's"
    header("Problem", "Ours, s", f"{peer}, s", "Ratio", *figures)


def beside_projected_gradient(name, problem, built_in=True):
    peer = measured(projected_gradient, problem)
    compare(name, measured(ours, problem.function, problem.domain, problem.start), peer)
    if built_in and problem.built_in:
        own = measured(ours, problem.built_in(), problem.domain, problem.start)
        compare("The same, built-in", own, peer)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--large", action="store_true", help="add 5,000 x 5,000: minutes, 4 GB")
    parser.add_argument("--device", type=torch.device, default="cpu")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.set_default_device(options.device)
    torch.manual_seed(0)
    small, large, square, plan = (100, 200, 30, 20) if options.quick else (1000, 5000, 200, 100)

    titles("Clarabel")
    for kind, draw in {"normal": torch.randn, "uniform": torch.rand}.items():
        target = draw(plan, plan)
        peer = measured(clarabel_nearest, target.cpu().numpy(), repeats=3)
        forms = {
            f"Nearest point in `Birkhoff`, {plan} x {plan}, {kind} entries": (
                lambda matrix, target=target: (matrix - target).square().mean()
            ),
            "The same, built-in": squared_error(torch.arange(plan**2), plan**2, target.flatten()),
        }
        for name, function in forms.items():
            given = function, torchlcg.Birkhoff(), torch.zeros(plan, plan)
            compare(name, measured(ours, *given, repeats=3), peer)

    titles("Projected gradient")
    beside_projected_gradient(f"Phase retrieval, {square} x {square}", phase_retrieval(square))
    for side, seen in [(small, 100), (large, 50)][: 1 + options.large]:  # entries in each row
        share = min(seen / side, 0.5)
        name = f"Completion, {side:,} x {side:,}, {share:.0%} seen"
        beside_projected_gradient(name, completion(side, share), built_in=side == small)


if __name__ == "__main__":
    main()
