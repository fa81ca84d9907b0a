"""The flags that say which portfolio is wanted."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..portfolio.export import read_weights, share
from ..portfolio.request import RISKS

_PASSED_ON = (
    *("risk", "tail", "delta", "min_return", "max_cvar", "max_weight", "min_weight"),
    *("max_assets", "min_assets", "max_turnover", "max_tracking_error", "tol"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the aim (a share is written 0.2 or 20%)").add_argument
    add("--risk", choices=RISKS, default="cvar", help="CVaR, or the chance of a loss")
    add("--tail", type=share, default=0.1, help="the worst share that CVaR averages (default 0.1)")
    add("--delta", type=share, default=0.0, help="step risk ignores a loss of at most this")
    add("--train", type=share, default=1.0, metavar="SHARE", help="fit on these first periods only")
    add("--half-life", type=float, metavar="PERIODS", help="weigh recent periods more")
    add("--scenario-weights", type=Path, metavar="FILE", help="one for each period, one a line")
    add("--frontier", type=int, metavar="POINTS", help="also trace the efficient frontier")
    add("--tol", type=float, help="the relative tolerance (default 1e-6)")
    add = parser.add_argument_group("limits").add_argument
    add("--min-return", type=share, metavar="R", help="the least mean return a period")
    add("--max-cvar", type=share, metavar="C", help="cap the CVaR, and maximise the mean return")
    add("--max-assets", type=int, metavar="N", help="hold at most this many assets")
    add("--min-assets", type=int, metavar="N", help="hold at least this many")
    add("--max-weight", type=share, metavar="W", help="the most in any one asset")
    add("--min-weight", type=share, metavar="W", help="the least in an asset that is held")
    limit = "on an asset's weight or a group's total, such as A=2%%:10%% or A,B,C=:30%%"
    add("--limit", action="append", default=[], metavar="ASSETS=LOW:HIGH", help=limit)
    add("--current", type=Path, metavar="FILE", help="the weights held now, as asset,weight rows")
    add("--max-turnover", type=share, metavar="T", help="the most bought plus sold from --current")
    add("--max-tracking-error", type=share, metavar="E", help="the most root mean square loss")


def training_rows(args: argparse.Namespace, periods: int) -> int:
    if not 0 < args.train <= 1:
        raise ValueError(f"--train must be a share in (0, 1], such as 0.7, not {args.train:g}")
    if not (rows := math.floor(args.train * periods + 1e-9)):
        raise ValueError(f"--train {args.train:g} leaves none of the {periods} periods to fit on")
    return rows


def scenario_weights(args: argparse.Namespace, periods: int, rows: int) -> np.ndarray | None:
    """Of the training rows. A file may cover those or all periods."""
    weights = None
    if (path := args.scenario_weights) is not None:
        try:
            weights = np.array(path.read_text(encoding="utf-8-sig").split(), dtype=np.float64)
        except ValueError as error:
            raise ValueError(f"{path} must hold one number a line: {error}") from None
        if len(weights) not in (periods, rows):
            raise ValueError(f"{path} has {len(weights)} weights, but there are {periods} periods")
        weights = weights[:rows]
    if args.half_life is not None:
        if not args.half_life > 0:
            raise ValueError(f"--half-life must be positive, not {args.half_life:g}")
        decay = 0.5 ** (np.arange(rows)[::-1] / args.half_life)
        weights = decay if weights is None else weights * decay
    return weights


def read(args: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    """The arguments of `optimize` that do not depend on the rows."""
    options = {name: getattr(args, name) for name in _PASSED_ON}
    if args.frontier is not None and args.frontier < 2:
        raise ValueError(f"--frontier needs at least 2 points, not {args.frontier}")
    options["current"] = None if args.current is None else read_weights(args.current)
    options["asset_limits"], options["group_limits"] = {}, {}
    for text in args.limit:
        listed, _, sides = text.rpartition("=")
        try:
            low, high = (share(side) if side.strip() else None for side in sides.split(":"))
        except ValueError:
            listed = ""
        if not listed:
            raise ValueError(f"--limit must be like A=2%:10% or A,B,C=:30%, not {text!r}")
        if listed in options["asset_limits"] or listed in options["group_limits"]:
            raise ValueError(f"--limit is given twice for {listed}")
        if listed in names or "," not in listed:
            options["asset_limits"][listed] = low, high
        else:
            members = [name.strip() for name in listed.split(",")]
            options["group_limits"][listed] = members, low, high
    return options
