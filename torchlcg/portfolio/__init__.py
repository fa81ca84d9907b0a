"""Portfolios of few assets under limits on risk."""

from .backtesting import Backtest, backtest
from .estimator import Estimator
from .frontiers import frontier
from .measures import cvar, step_risk
from .optimizer import optimize
from .reading import Market, read_returns
from .result import Portfolio

__all__ = [
    "Backtest",
    "Estimator",
    "Market",
    "Portfolio",
    "backtest",
    "cvar",
    "frontier",
    "optimize",
    "read_returns",
    "step_risk",
]
