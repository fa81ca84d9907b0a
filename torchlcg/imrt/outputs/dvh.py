"""The dose-volume histogram, with the goals marked."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..case import Case
from ..goals import Goal
from ..plan import Plan
from ..points import Points
from .figures import new_figure, structure_colours

_POINTS = 1000
_KEY = (
    ("v", "0.5", "at most"),
    ("^", "0.5", "at least"),
    ("D", "0.5", "mean or gEUD"),
    ("o", "none", "missed"),
)


def draw_dvh(case: Case, plan: Plan) -> Figure:
    met = sum(result.met for result in plan.goals)
    title = f"Dose-volume histogram on the {plan.judged_on}: {met} of {len(plan.goals)} goals met"
    figure, axes = new_figure(9, 5.5, title)
    top = 1.05 * max(float(plan.dose.max()), *(result.goal.level for result in plan.goals)) or 1.0
    levels = np.linspace(0, top, _POINTS)
    colours = structure_colours(case, plan)
    points = Points(case, colours)
    doses = points.doses(plan.dose.to(case.device))
    curves, handles = {}, []
    for name, colour in colours.items():
        inside, volumes = doses[points.members[name]].cpu(), points.volumes_of(name).cpu()
        curves[name] = _percent_reaching(inside.numpy(), volumes.numpy(), levels)
        handles += axes.plot(levels, curves[name], color=colour, label=name)
    for result in plan.goals:
        if (goal := result.goal).aim:
            continue
        point = goal.level, _height(goal, levels, curves[goal.structure])
        shape = "D" if goal.share is None else "v" if goal.sign > 0 else "^"
        style = {"mfc": colours[goal.structure], "mec": "black", "mew": 0.6, "ms": 8}
        axes.add_line(_marker(shape, point, gid=result.text, **style))
        if not result.met:
            axes.add_line(_marker("o", point, gid="missed", mfc="none", mec="red", ms=16))
    for shape, fill, label in _KEY:
        edge = "red" if fill == "none" else "black"
        handles.append(_marker(shape, (0, 0), mfc=fill, mec=edge, label=label))
    axes.set(xlabel="Dose (Gy)", ylabel="Volume (%)", xlim=(0, top), ylim=(-3, 103))
    axes.grid(color="0.9")
    labels = [str(handle.get_label()) for handle in handles]
    figure.legend(handles, labels, loc="outside right upper", fontsize=9, frameon=False)
    return figure


def _percent_reaching(dose: np.ndarray, volumes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    highest_reached = np.searchsorted(levels, dose, side="right") - 1
    binned = np.bincount(highest_reached, volumes, len(levels))
    return 100 * binned[::-1].cumsum()[::-1] / volumes.sum()


def _height(goal: Goal, levels: np.ndarray, curve: np.ndarray) -> float:
    """A mean or gEUD names no volume, so its mark sits on the curve."""
    if goal.percent is not None:
        return min(goal.percent, 100.0)
    if goal.share is None:
        return float(np.interp(goal.level, levels, curve))
    return 0.0 if goal.metric == "Dmax" else 100.0


def _marker(shape: str, point: tuple[float, float], **style: Any) -> Line2D:
    return Line2D([point[0]], [point[1]], marker=shape, ls="", clip_on=False, zorder=3, **style)
