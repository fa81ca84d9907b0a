"""`torchlcg imrt`."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..imrt import Case, load_case, optimize, phantom
from ..imrt.goal_parser import Goals, parse_goals
from ..utils.ranks import Ranks
from .imrt_report import report
from .solving import stop_on_interrupt


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", type=Path, metavar="CASE", help="an npz or matRad file, or a CORT or PortPy folder")
    add("--goals", type=Path, metavar="FILE", required=True, help="one a line: PTV: V68 >= 95%%")
    add("--max-angles", type=int, metavar="N", help="the most beams in use")
    add("--max-apertures", type=int, metavar="N", help="the most apertures, over all beams")
    add("--max-intensity", type=float, metavar="X", help="the most that the intensities sum to")
    add("--phi", type=float, metavar="SHARE", help="the paper's group limit, a share of that sum")


def run(args: argparse.Namespace) -> int:
    def read() -> tuple[Case, Goals]:
        parse_goals(args.goals)  # a typing error shows before a large case has loaded
        return load_case(args.case), args.goals

    names = "max_angles", "max_apertures", "max_intensity", "phi"
    return _plan(read, {name: getattr(args, name) for name in names}, args)


def demo(args: argparse.Namespace) -> int:
    return _plan(phantom, {"max_angles": 9, "max_apertures": 45}, args)


def _plan(
    read: Callable[[], tuple[Case, Goals]], limits: dict[str, Any], args: argparse.Namespace
) -> int:
    ranks = Ranks(args.group)
    with ranks.together():
        whole, goals = read()
    case = whole
    if not ranks.alone:
        case = whole.take(np.arange(args.group.rank(), whole.num_voxels, args.group.size()))
        if not ranks.is_first:  # the first keeps the whole case, for the report
            whole = case
    with stop_on_interrupt() as callback:
        options = {"time_limit": args.time_limit, "seed": args.seed, "group": args.group} | limits
        plan = optimize(case.to(args.device), goals, **options, callback=callback)
    if len(plan.dose) != whole.num_voxels:
        plan = replace(plan, dose=whole.matrix @ plan.fluence.cpu())
    return report(whole, replace(plan, dose=plan.dose.cpu(), fluence=plan.fluence.cpu()), args)
