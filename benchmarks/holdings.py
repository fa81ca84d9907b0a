"""Least CVaR with few assets, beside HiGHS's MILP: python -m benchmarks.holdings

The limit on assets is the paper's: a fifth of them, or a twentieth of more than 100. Both run on
one thread, and each CVaR is computed here from the weights.
"""

import highspy
import numpy as np
import scipy.sparse as sparse
import torch

from torchlcg import portfolio

from .markets import generated, real_training_losses
from .measure import arguments, header, row

TAIL = 0.1
# The better of HiGHS's MILP after 60 s and a prune-and-swap search after 5 s. None is proven.
BEST_KNOWN = {
    "DowJones": 0.016876,
    "FF49Industries": 0.005158,
    "NASDAQ100": 0.005943,
    "FTSE100": 0.005447,
    "SP500": 0.003751,
}


def milp(losses: np.ndarray, most: int, seconds: float) -> tuple[np.ndarray | None, float]:
    """The best weights found and the proven bound. Variables: weights, flags, VaR, excesses."""
    periods, assets = losses.shape
    ones, eye, inf = np.ones((1, assets)), sparse.eye(assets), highspy.kHighsInf
    percent = 100 * losses  # HiGHS's tolerances are absolute, and suit figures near 1
    blocks = [
        [percent, None, -np.ones((periods, 1)), -sparse.eye(periods)],
        [eye, -eye, None, None],
        [ones, None, None, None],
        [None, ones, None, None],
    ]
    matrix = sparse.bmat(blocks, format="csr")
    highs = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, "time_limit": seconds}.items():
        highs.setOptionValue(option, value)
    size = matrix.shape[1]
    lower = np.r_[np.zeros(2 * assets), -inf, np.zeros(periods)]
    highs.addVars(size, lower, np.r_[np.ones(2 * assets), np.full(periods + 1, inf)])
    cost = np.r_[np.zeros(2 * assets), 1, np.full(periods, 1 / (TAIL * periods))]
    highs.changeColsCost(size, np.arange(size), cost)
    whole = np.full(assets, highspy.HighsVarType.kInteger)
    highs.changeColsIntegrality(assets, np.arange(assets, 2 * assets), whole)
    least = np.r_[np.full(periods + assets, -inf), 1, 0]
    greatest = np.r_[np.zeros(periods + assets), 1, most]
    highs.addRows(
        len(least), least, greatest, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    highs.run()
    solution = highs.getSolution()
    weights = np.array(solution.col_value[:assets]) if solution.value_valid else None
    return weights, highs.getInfo().mip_dual_bound / 100


def main() -> None:
    args = arguments(__doc__)
    torch.set_num_threads(1)
    ours, theirs = ((0.2, 0.5), 1.0) if args.quick else ((1.0, 5.0), 5.0)
    cases = [("Generated", -generated(100, 25))]
    if not args.quick:
        cases = [*real_training_losses(), ("Generated", -generated(685, 1203))]
    header(
        *("Market", "At most", *(f"Ours, {seconds:g} s" for seconds in ours), "Our bound"),
        *(f"HiGHS, {theirs:g} s", "Its bound", "Best known"),
        f"Ours at {ours[0]:g} s / the better",
    )
    for name, losses in cases:
        assets = losses.shape[1]
        most = assets // (5 if assets <= 100 else 20)
        returns = torch.from_numpy(-losses).to(args.device)
        found = [
            portfolio.optimize(returns, tail=TAIL, max_assets=most, time_limit=own, progress=False)
            for own in ours
        ]
        risks = [portfolio.cvar(own.weights, returns, tail=TAIL) for own in found]
        weights, bound = milp(losses, most, theirs)
        peer = np.inf if weights is None else portfolio.cvar(weights, returns, tail=TAIL)
        known = BEST_KNOWN.get(name, np.inf)
        figures = (*risks, found[-1].lower_bound, peer, bound, known)
        cells = (f"{own:.6f}" if np.isfinite(own) else "-" for own in figures)
        ratio = f"{risks[0] / rival:.3f}" if np.isfinite(rival := min(peer, known)) else "-"
        row(name, f"{most} of {assets}", *cells, ratio)


if __name__ == "__main__":
    main()
