"""Plain torch functions: torchlcg beside Cooper, SciPy's SLSQP and cvxpy.

The problem is a Neyman-Pearson classifier with its weights in a box: the breast-cancer data at 30
variables, and generated data beyond. A method reaches an accuracy at its first evaluation whose
objective is that close to the optimum and whose constraint is over by no more. An evaluation is
one forward and backward pass of both losses, and time is CPU time.
"""

import argparse
import itertools
import math
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import softplus

import torchlcg

ACCURACIES = 1e-3, 1e-6
# Cooper's primal rate, in units of 1 / the loss's curvature, and its dual rate. The likeliest come
# first, since a setting is dropped once it is behind the best.
RATES = list(itertools.product((5.0, 0.5, 50.0), (1.0, 0.1, 10.0)))


class Problem(NamedTuple):
    positives: torch.Tensor
    negatives: torch.Tensor
    limit: float
    bound: float

    @property
    def size(self):
        return self.positives.shape[1]

    def objective(self, w):
        return softplus(-self.positives @ w).mean()

    def constraint(self, w):
        return softplus(self.negatives @ w).mean() - self.limit

    def start(self):
        return torch.zeros(self.size, dtype=torch.float64)


def make_problem(size):
    if size == 30:
        from sklearn.datasets import load_breast_cancer

        features, labels = load_breast_cancer(return_X_y=True)
        features = torch.tensor((features - features.mean(0)) / features.std(0))
        return Problem(features[labels == 0], features[labels == 1], 0.1, 0.5)
    torch.manual_seed(0)
    rows = min(400, 6_000_000 // size)
    factors = torch.randn(rows, 10, dtype=torch.float64)
    factors[: rows // 2, 0] += 1
    factors[rows // 2 :, 0] -= 1
    factors[:, 1] = 1  # a bias, which lets one class gain at the cost of the other
    features = torch.randn(rows, size, dtype=torch.float64) * torch.logspace(0, -1, size)
    features.addmm_(factors, torch.randn(10, size, dtype=torch.float64), alpha=0.2).div_(size**0.5)
    return Problem(features[: rows // 2], features[rows // 2 :], 0.3, 20 / size**0.5)


class Finished(Exception):
    pass


class Tally:
    """Counts evaluations, and notes when each accuracy is first reached."""

    def __init__(self, optimum, most=math.inf, seconds=math.inf, stop=True):
        self.optimum, self.most, self.seconds, self.stop = optimum, most, seconds, stop
        self.count, self.reached, self.began = 0, {}, time.process_time()

    def now(self):
        return self.count, time.process_time() - self.began

    def see(self, objective, constraint):
        self.count += 1
        error = max(abs(objective.item() - self.optimum), constraint.item())
        for accuracy in ACCURACIES:
            if error <= accuracy:
                self.reached.setdefault(accuracy, self.now())
        done = self.stop and len(self.reached) == len(ACCURACIES)
        if done or self.count >= self.most or self.now()[1] > self.seconds:
            raise Finished


def run_torchlcg(problem, tally=None, **options):
    last = []

    def objective(w):
        last[:] = [problem.objective(w)]
        return last[0]

    def constraint(w):
        value = problem.constraint(w)
        if tally:
            tally.see(last[0], value)
        return value

    domain = torchlcg.Box(-problem.bound, problem.bound)
    return torchlcg.solve(objective, [constraint], domain=domain, x0=problem.start(), **options)


def run_cooper(problem, tally, primal_rate, dual_rate):
    import cooper

    class Formulation(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            self.limit = cooper.Constraint(
                multiplier=cooper.multipliers.DenseMultiplier(1, dtype=torch.float64),
                constraint_type=cooper.ConstraintType.INEQUALITY,
                formulation_type=cooper.formulations.Lagrangian,
            )

        def compute_cmp_state(self):
            loss, violation = problem.objective(w), problem.constraint(w)
            tally.see(loss, violation)
            observed = {self.limit: cooper.ConstraintState(violation=violation.reshape(1))}
            return cooper.CMPState(loss=loss, observed_constraints=observed)

    w, formulation = problem.start().requires_grad_(), Formulation()
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
        formulation,
        primal_optimizers=torch.optim.SGD([w], lr=primal_rate, momentum=0.9),
        dual_optimizers=torch.optim.SGD(formulation.dual_parameters(), dual_rate, maximize=True),
    )
    tally.began = time.process_time()
    while True:
        optimizer.roll()
        w.data.clamp_(-problem.bound, problem.bound)


def run_slsqp(problem, tally):
    from scipy.optimize import minimize

    cache = {}

    def evaluate(x):
        if (key := x.tobytes()) not in cache:
            w = torch.tensor(x, requires_grad=True)
            values = problem.objective(w), -problem.constraint(w)
            cache[key] = [(v.item(), torch.autograd.grad(v, w)[0].numpy()) for v in values]
            tally.see(values[0], -values[1])
        return cache[key]

    limit = {"type": "ineq", "fun": lambda x: evaluate(x)[1][0], "jac": lambda x: evaluate(x)[1][1]}
    tally.began = time.process_time()
    minimize(
        lambda x: evaluate(x)[0],
        np.zeros(problem.size),
        jac=True,
        method="SLSQP",
        tol=1e-12,
        bounds=[(-problem.bound, problem.bound)] * problem.size,
        constraints=[limit],
        options={"maxiter": 1000},
    )


def run_cvxpy(problem, optimum, seconds):
    import cvxpy as cp

    began, w = time.process_time(), cp.Variable(problem.size)
    alarms = cp.mean(cp.logistic(problem.negatives.numpy() @ w))
    posed = cp.Problem(
        cp.Minimize(cp.mean(cp.logistic(-problem.positives.numpy() @ w))),
        [alarms <= problem.limit, w <= problem.bound, w >= -problem.bound],
    )
    with suppress(cp.SolverError):
        posed.solve(cp.CLARABEL, time_limit=seconds)
    if posed.status != cp.OPTIMAL:
        return {}
    spent = time.process_time() - began
    return {own: (None, spent) for own in ACCURACIES if abs(posed.value - optimum) <= own}


def reach(run, problem, tally, *settings):
    with suppress(Finished):
        run(problem, tally, *settings)
    return tally.reached


def best_of_cooper(problem, optimum, seconds):
    """The fewest evaluations over the grid, for each accuracy on its own."""
    best, rows = {}, problem.positives
    curvature = torch.linalg.eigvalsh(rows @ rows.T)[-1].item() / (4 * len(rows))
    for primal, dual in RATES:
        most = best.get(ACCURACIES[-1], (5000,))[0]
        tally = Tally(optimum, most, seconds)
        reached = reach(run_cooper, problem, tally, primal / curvature, dual)
        for accuracy, figures in reached.items():
            best[accuracy] = min(best.get(accuracy, figures), figures)
    return best


def compare(size, seconds):
    problem = make_problem(size)
    optimum = run_torchlcg(problem, convex=True, tol=1e-8).objective
    certified = Tally(optimum, stop=False)
    assert run_torchlcg(problem, certified, convex=True).status == "optimal"
    proof = certified.now()
    bare = reach(run_torchlcg, problem, Tally(optimum))
    lines = {"torchlcg, `convex=True`": certified.reached, "torchlcg, bare call": bare}
    lines["Cooper, best of 9"] = best_of_cooper(problem, optimum, seconds / 3)
    if size <= 1000:  # both need memory quadratic in the size
        lines["SLSQP"] = reach(run_slsqp, problem, Tally(optimum, seconds=seconds))
        lines["cvxpy, Clarabel"] = run_cvxpy(problem, optimum, seconds)
    for name, reached in lines.items():
        cells = [cell(reached.get(own), certified.reached.get(own)) for own in ACCURACIES]
        last = cell(proof, None) if reached is certified.reached else ""
        print(f"| {size:,} | {name} | {' | '.join(cells)} | {last} |", flush=True)


def cell(figures, ours):
    if figures is None:
        return "not reached"
    count, seconds = figures
    if ours is None or figures is ours:
        return f"{count} evaluations, {seconds:.3g} s"
    counted = "" if count is None else f"{count} ({count / ours[0]:.1f}x), "
    return f"{counted}{seconds:.3g} s ({seconds / ours[1]:.1f}x)"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the 30 variables")
    quick = parser.parse_args().quick
    seconds = 3 if quick else 30
    print(f"Ratios are to torchlcg. A peer gets {seconds} s, and each Cooper setting a third.\n")
    print("| Variables | Method | To 1e-3 | To 1e-6 | To a proof |\n|---|---|---|---|---|")
    for size in (30,) if quick else (30, 1000, 100_000):
        compare(size, seconds)


if __name__ == "__main__":
    main()
