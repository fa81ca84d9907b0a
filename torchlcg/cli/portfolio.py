"""`torchlcg portfolio`."""

import argparse
from dataclasses import replace

from ..portfolio import Market, frontier, optimize
from ..portfolio.generated import generated_market
from ..utils.ranks import Ranks
from . import market_options, portfolio_options
from .portfolio_report import Report
from .solving import stop_on_interrupt

_DEMO = ["--train", "0.7"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    market_options.add_arguments(parser)
    portfolio_options.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with Ranks(args.group).together():
        market = market_options.read(args)
    return _choose(market, args)


def demo(args: argparse.Namespace) -> int:
    parser = argparse.ArgumentParser()
    portfolio_options.add_arguments(parser)
    note = f"A generated market, solved as by: torchlcg portfolio FILE {' '.join(_DEMO)}"
    market = replace(generated_market(assets=60, weeks=750), notes=[note])
    return _choose(market, parser.parse_args(_DEMO, args))


def _choose(market: Market, args: argparse.Namespace) -> int:
    periods = len(market.returns)
    with Ranks(args.group).together():
        rows = portfolio_options.training_rows(args, periods)
        chances = portfolio_options.scenario_weights(args, periods, rows)
        options = portfolio_options.read(args, market.names)
    rank, ranks = (0, 1) if args.group is None else (args.group.rank(), args.group.size())
    own = slice(rows * rank // ranks, rows * (rank + 1) // ranks)
    index = None if market.benchmark is None else market.benchmark[own]
    training = replace(market, returns=market.returns[own].to(args.device), benchmark=index)
    with stop_on_interrupt() as interrupted:
        arguments = {
            **options,
            "scenario_weights": None if chances is None else chances[own],
            "time_limit": args.time_limit,
            "seed": args.seed,
            "callback": interrupted,
            "group": args.group,
        }
        found = optimize(training, **arguments)
        traced = args.frontier and not Ranks(args.group).total(interrupted(None))
        points = frontier(training, points=args.frontier, **arguments) if traced else []
    report = Report(market, rows, chances, options, found, points)
    print(report.as_json() if args.json else report.as_text())
    if args.out is not None:
        report.write(args.out)
    return int(bool(found.broken_limits))
