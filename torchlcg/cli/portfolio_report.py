"""What `torchlcg portfolio` prints and writes."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..portfolio import Market, Portfolio
from ..portfolio.export import write_weights
from ..portfolio.scenarios import Scenarios
from ..utils.files import atomic_path

_RISKS = {"cvar": "CVaR", "step": "Step risk"}
_FIGURES = {
    "cvar": "CVaR",
    "step_risk": "Step risk",
    "mean_return": "Mean return",
    "tracking_error": "Tracking error",
}


@dataclass(frozen=True)
class Report:
    market: Market
    rows: int  # those trained on
    chances: np.ndarray | None
    options: dict[str, Any]  # as given to `optimize`
    portfolio: Portfolio
    frontier: list[Portfolio]

    @cached_property
    def _parts(self) -> dict[str, Scenarios]:
        returns, index = self.market.returns, self.market.benchmark
        parts = {"train": (slice(self.rows), self.chances), "test": (slice(self.rows, None), None)}
        return {
            name: Scenarios(returns[rows], None if index is None else index[rows], chances)
            for name, (rows, chances) in parts.items()
            if len(returns[rows])
        }

    def _figures(self, weights: torch.Tensor) -> dict[str, dict[str, float]]:
        figures = {}
        for name, part in self._parts.items():
            figures[name] = {
                "cvar": part.cvar(weights, self.options["tail"]),
                "step_risk": part.step_risk(weights[None], self.options["delta"]).item(),
                "mean_return": (part.means @ weights).item(),
            }
            if part.benchmark is not None:
                squares = part.losses(weights[None]).square()
                figures[name]["tracking_error"] = part.mean(squares).sqrt().item()
        return figures

    @cached_property
    def summary(self) -> dict[str, Any]:
        found, names, current = self.portfolio, self.market.names, self.options["current"]
        weights = found.weights.cpu()
        summary = {
            "format": 1,
            **_outline(found),
            "message": found.message,
            "broken_limits": found.broken_limits,
            "risk_measure": self.options["risk"],
            "seconds": found.seconds,
            "assets": len(names),
            "periods": {name: len(part.returns) for name, part in self._parts.items()},
            **self._figures(weights),
            "equal_weight": self._figures(torch.full_like(weights, 1 / len(names))),
            "notes": self.market.notes,
        }
        if current is not None:
            changes = (found.holdings.get(name, 0) - current.get(name, 0) for name in names)
            summary["turnover"] = sum(map(abs, changes))
        if self.frontier:
            summary["frontier"] = [_outline(point) for point in self.frontier]
        return summary

    def as_json(self) -> str:
        return json.dumps(self.summary, indent=2, allow_nan=False)

    def as_text(self) -> str:
        found, summary, market = self.portfolio, self.summary, self.market
        periods, current = summary["periods"], self.options["current"]
        against = f", against {market.benchmark_name}" if market.benchmark_name else ""
        split = "{train} training and {test} test" if "test" in periods else "{train}"
        blocks = [
            "\n".join(market.notes),
            f"{len(found.holdings)} of {len(market.names)} assets held; "
            f"{split.format(**periods)} periods{against}",
        ]
        holdings = [["Asset", "Weight", *["Before"] * (current is not None)]]
        for name in {**found.holdings, **{k: w for k, w in (current or {}).items() if w}}:
            before = [] if current is None else [f"{current.get(name, 0):.2%}"]
            holdings.append([name, f"{found.holdings.get(name, 0):.2%}", *before])
        columns = [(own, part) for part in periods for own in (summary, summary["equal_weight"])]
        titles = ["Training", "equal weight", "Test", "equal weight"][: len(columns)]
        figures = [
            [_FIGURES[key], *(f"{own[part][key]:.6f}" for own, part in columns)]
            for key in summary["train"]
        ]
        blocks += [_table(holdings), _table([["A period", *titles], *figures])]
        risk = _RISKS[self.options["risk"]]
        if self.frontier:
            points = [
                [point.status, f"{point.mean_return:.6f}", f"{point.risk:.6f}", len(point.holdings)]
                for point in self.frontier
            ]
            blocks.append(_table([["Frontier", "Mean return", risk, "Assets"], *points]))
        if risk == "CVaR" and self.options["max_cvar"] is not None:
            proof = f"Mean return {found.mean_return:.8f}, proven at most {-found.lower_bound:.8f}"
        else:
            proof = f"{risk} {found.risk:.8f}, proven lower bound {found.lower_bound:.8f}"
        turnover = f"Turnover {summary['turnover']:.2%}\n" if current is not None else ""
        blocks.append(
            f"{turnover}{proof}\n{found.status}, in {found.seconds:.3g} s. {found.message}"
        )
        return "\n\n".join(filter(None, blocks))

    def write(self, folder: Path) -> None:
        from ..portfolio import plots

        market, history = self.market, self.portfolio.history
        weights = self.portfolio.weights.cpu()
        folder.mkdir(parents=True, exist_ok=True)
        write_weights(folder / "weights.csv", weights, market.names)
        with atomic_path(folder / "report.json") as scratch:
            scratch.write_text(self.as_json() + "\n", encoding="utf-8")
        plots.plot_weights(folder / "weights.png", weights.numpy(), market.names)
        plots.plot_growth(
            folder / "growth.png",
            weights.numpy(),
            market.returns.numpy(),
            None if market.benchmark is None else market.benchmark.numpy(),
            train_rows=self.rows,
            dates=market.dates,
            benchmark_name=market.benchmark_name,
        )
        losses = self._parts["train"].losses(weights[None])[0].numpy()
        plots.plot_loss_tail(folder / "loss_tail.png", losses, self.options["tail"], self.chances)
        course = np.array([(own.seconds, own.objective, own.lower_bound) for own in history])
        plots.plot_convergence(folder / "convergence.png", *course.reshape(-1, 3).T)
        if self.frontier:
            risks, means = zip(*((own.risk, own.mean_return) for own in self.frontier), strict=True)
            plots.plot_frontier(folder / "frontier.png", risks, means, _RISKS[self.options["risk"]])


def _outline(portfolio: Portfolio) -> dict[str, Any]:
    figures = {key: getattr(portfolio, key) for key in ("risk", "mean_return", "objective")}
    figures["lower_bound"] = portfolio.lower_bound if math.isfinite(portfolio.lower_bound) else None
    return {"status": portfolio.status, "weights": portfolio.holdings, **figures}


def _table(rows: Sequence[Sequence[Any]]) -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, others, widths)]) for name, *others in cells
    )
