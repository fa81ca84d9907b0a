"""Small LPs and QPs from Netlib and from Maros and Meszaros, beside HiGHS and Clarabel.

Each answer is judged from the raw data and the published optimum, to 1e-5. Sides that the problem
leaves open are closed at ten times the answer's size ("snug"), at 1e6 or more ("lazy"), or not.
"""

import os
import statistics
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

import torchlcg

from .measure import arguments, header, milliseconds, row

TOLERANCE = 1e-5


class Program(NamedTuple):
    P: Any
    A: Any
    data: dict[str, np.ndarray]


def public_programs() -> Iterator[tuple[str, Program]]:
    for path in sorted(Path(os.environ["TORCHLCG_DATA"], "programs").glob("*.npz")):
        data = dict(np.load(path))
        parts = [
            [data[f"{name}_{part}"] for part in ("data", "indices", "indptr", "shape")]
            for name in "PA"
        ]
        P, A = (sparse.csr_array(tuple(own[:3]), shape=own[3]) for own in parts)
        yield path.stem, Program(P, A, data)


def judge(
    program: Program, box: str, plain: bool = False, time_limit: float | None = 3
) -> tuple[str, float]:
    """Returns "solved", "unsolved" or "wrong", and the seconds."""
    P, A, data = program
    far = {"snug": 10 * data["size"], "lazy": max(1e6, 2 * data["size"]), "open": np.inf}[box]
    lower, upper = data["lower"], data["upper"]
    with np.errstate(invalid="ignore"):
        sides = np.fmin(-far, upper - far), np.fmax(far, lower + far)
    domain = torchlcg.Box(
        *(np.where(np.isinf(a), b, a) for a, b in zip((lower, upper), sides, strict=True))
    )
    linear = torchlcg.Quadratic(P, data["q"]) if P.nnz else torchlcg.Linear(data["q"])
    objective, rows = linear + float(data["r"]), torchlcg.Linear(A)
    options: dict[str, Any] = {"domain": domain, "time_limit": time_limit}
    if plain:
        f, g = (own.with_data(torch.Tensor.to_dense) for own in (objective, rows))
        objective, rows = lambda x: f(x), lambda x: g(x)
        options |= {"convex": True, "x0": torch.zeros(len(lower), dtype=torch.float64)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        limits = torchlcg.Constraint(rows, data["row_lower"], data["row_upper"])
        result = torchlcg.solve(objective, [limits], **options)
    return _outcome(program, result), result.seconds


def _outcome(program: Program, result: torchlcg.Result) -> str:
    (P, A, data), x = program, result.x.numpy()
    best = float(data["optimum"])
    if result.status == "infeasible":
        return "solved" if best == np.inf else "wrong"
    allowed = TOLERANCE * max(1, abs(best))
    if result.lower_bound > best + allowed / 100:
        return "wrong"
    if result.status not in ("optimal", "stationary"):
        return "unsolved"
    excess = np.maximum(data["row_lower"] - A @ x, A @ x - data["row_upper"])
    holds = (excess <= TOLERANCE * np.maximum(1, abs(A) @ abs(x))).all()
    near = abs(x @ (P @ x) / 2 + data["q"] @ x + data["r"] - best) <= allowed < np.inf
    return "solved" if holds and near else "wrong"


def peer_seconds(program: Program) -> float:
    """HiGHS on an LP and Clarabel on a QP, without cvxpy's modelling."""
    P, A, data = program
    x, limits = cp.Variable(P.shape[0]), []
    for value, name in ((A @ x, "row_"), (x, "")):
        lower, upper = data[f"{name}lower"], data[f"{name}upper"]
        equal, below, above = (
            lower == upper,
            np.isfinite(lower) & (lower < upper),
            np.isfinite(upper) & (lower < upper),
        )
        limits += [value[equal] == lower[equal]] if equal.any() else []
        limits += [value[below] >= lower[below]] if below.any() else []
        limits += [value[above] <= upper[above]] if above.any() else []
    problem = cp.Problem(
        cp.Minimize(data["q"] @ x + (cp.quad_form(x, P, True) / 2 if P.nnz else 0)), limits
    )
    began = time.perf_counter()
    problem.solve("CLARABEL" if P.nnz else "HIGHS")
    return problem.solver_stats.solve_time or time.perf_counter() - began


def main() -> None:
    programs = [program for _, program in public_programs()][
        :: 8 if arguments(__doc__).quick else 1
    ]
    peers = [peer_seconds(program) for program in programs]
    header(
        "Written as",
        "Box",
        "Solved",
        "Unsolved",
        "Wrong",
        "Median (ms)",
        "Median time / the peer's",
    )
    for plain, box in [
        (False, "snug"),
        (False, "lazy"),
        (False, "open"),
        (True, "snug"),
        (True, "lazy"),
    ]:
        outcomes, seconds = zip(*(judge(program, box, plain) for program in programs), strict=True)
        counts = (Counter(outcomes)[own] for own in ("solved", "unsolved", "wrong"))
        ratio = statistics.median(a / b for a, b in zip(seconds, peers, strict=True))
        row(
            "Callables" if plain else "Built-ins",
            box,
            *counts,
            milliseconds(statistics.median(seconds)),
            f"{ratio:.0f}",
        )


if __name__ == "__main__":
    main()
