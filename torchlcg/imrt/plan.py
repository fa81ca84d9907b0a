"""Apertures, and the plan that they make."""

import json
import math
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from ..status import Status
from ..utils.arrays import as_count, as_number
from ..utils.files import PathLike
from ..utils.ranks import Ranks
from .archive import Archive, reading, write_archive
from .arrays import as_integers
from .case import Case
from .goal_parser import Goals, parse_goals
from .goals import Goal, GoalResult

VERSION = 1
NOTICE = "For research only. Not for treating patients."


@dataclass(frozen=True)
class Aperture:
    """One shape of one beam: the beamlets with `left[row] <= col < right[row]` are open.

    Args:
        beam: Its number in the case, from 0.
        intensity: In the dose matrix's own unit.
        left: For each leaf row of the beam, the first open position.
        right: And the first closed position after that.

    Raises:
        ValueError: If a figure is negative, or `left` exceeds `right`.
    """

    beam: int
    intensity: float
    left: tuple[int, ...]
    right: tuple[int, ...]

    def __post_init__(self) -> None:
        left = as_integers(self.left, "left")
        right = as_integers(self.right, "right", len(left))
        if (left < 0).any() or (left > right).any():
            raise ValueError("an aperture needs 0 <= left <= right in every leaf row")
        object.__setattr__(self, "beam", as_count(self.beam, "beam", least=0))
        object.__setattr__(self, "intensity", as_number(self.intensity, "intensity"))
        object.__setattr__(self, "left", tuple(left.tolist()))
        object.__setattr__(self, "right", tuple(right.tolist()))
        if self.intensity < 0:
            raise ValueError(f"intensity must not be negative, not {self.intensity:g}")

    def beamlets(self, case: Case) -> Tensor:
        """The columns of the case's matrix that this aperture opens."""
        if self.beam >= case.num_beams:
            raise ValueError(f"an aperture has beam {self.beam}; the case has {case.num_beams}")
        rows = case.leaf_rows[self.beam]
        if len(self.left) != rows:
            raise ValueError(f"beam {self.beam} has {rows} leaf rows, not {len(self.left)}")
        cells = case.beamlet_index[self.beam, :rows]
        left, right = torch.tensor([self.left, self.right], device=case.device)[:, :, None]
        place = torch.arange(cells.shape[1], device=case.device)
        opened = cells[(left <= place) & (place < right)]
        if len(opened) != sum(self.right) - sum(self.left) or (opened < 0).any():
            raise ValueError(f"an aperture of beam {self.beam} opens a cell that has no beamlet")
        return opened


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A deliverable plan, and how it fares on its goals. For research only."""

    apertures: list[Aperture]
    dose: Tensor  # Gy in every voxel: matrix @ fluence
    fluence: Tensor  # per beamlet, the summed intensity of the apertures that open it
    goals: list[GoalResult]
    status: Status
    message: str
    angles: list[float] | None  # gantry degrees of each of `beams`, if the case knows them
    objective: float  # NaN if nothing was minimised
    lower_bound: float  # -inf where none is proven
    seconds: float

    @property
    def beams(self) -> list[int]:
        """The beams in use, in rising order."""
        return sorted({aperture.beam for aperture in self.apertures})

    @property
    def total_intensity(self) -> float:
        return math.fsum(aperture.intensity for aperture in self.apertures)

    @property
    def summary(self) -> str:
        met = sum(result.met for result in self.goals)
        return (
            f"{self.status}, {met} of {len(self.goals)} goals met, "
            f"{_counted(self.beams, 'angle')}, {_counted(self.apertures, 'aperture')}, "
            f"total intensity {self.total_intensity:,.5g}, {self.seconds:.1f} s"
        )

    def __repr__(self) -> str:
        goals = (f"  {result}" for result in self.goals)
        return "\n".join([f"Plan: {self.summary}", *goals, self.message])

    def to_dict(self) -> dict[str, Any]:
        """All but the dose and the fluence, as strict JSON: a number not finite is None."""
        return {
            "status": str(self.status),
            "message": self.message,
            "goals": [
                {"text": result.text, "wanted": result.wanted, "unit": result.unit} | asdict(result)
                for result in self.goals
            ],
            "beams": self.beams,
            "angles": self.angles,
            "apertures": [asdict(aperture) for aperture in self.apertures],
            "total_intensity": self.total_intensity,
            "objective": self.objective if math.isfinite(self.objective) else None,
            "lower_bound": self.lower_bound if math.isfinite(self.lower_bound) else None,
            "seconds": self.seconds,
            "notice": NOTICE,
        }

    def save(self, path: PathLike) -> None:
        """Write an npz file that `Plan.load` reads back."""
        arrays = {
            "plan_version": VERSION,
            "plan": np.frombuffer(json.dumps(self.to_dict()).encode(), np.uint8),
            "bounds": [self.objective, self.lower_bound],  # JSON has no infinities
            "dose": self.dose.cpu().numpy(),
            "fluence": self.fluence.cpu().numpy(),
        }
        write_archive(path, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        """A saved plan, on the CPU."""
        with reading(path), Archive(path) as archive:
            archive.check_version("plan_version", VERSION)
            record = json.loads(archive.array("plan").tobytes())
            objective, lower_bound = archive.array("bounds").tolist()
            outcome = ("reached", "met", "shortfall", "proven")
            return cls(
                apertures=[Aperture(**fields) for fields in record["apertures"]],
                dose=torch.from_numpy(archive.array("dose")),
                fluence=torch.from_numpy(archive.array("fluence", "beamlets")),
                goals=[
                    GoalResult(Goal(**fields["goal"]), *(fields[key] for key in outcome))
                    for fields in record["goals"]
                ],
                status=Status(record["status"]),
                message=record["message"],
                angles=record["angles"],
                objective=objective,
                lower_bound=lower_bound,
                seconds=record["seconds"],
            )


def make_plan(
    case: Case,
    apertures: Iterable[Aperture],
    goals: Goals,
    *,
    proven: Collection[int] = (),
    message: str | None = None,
    objective: float = math.nan,
    lower_bound: float = -math.inf,
    seconds: float = 0.0,
    group: ProcessGroup | None = None,
) -> Plan:
    """Compute the dose from the leaf positions, and judge the goals on every voxel.

    Args:
        case: The patient and the beams.
        apertures: Each with its intensity.
        goals: As for `optimize`.
        proven: The positions of goals that are proven impossible, alone or together.
        message: Replaces the plan's own account of its goals.
        objective: Recorded as given.
        lower_bound: Likewise.
        seconds: Likewise.
        group: A process group, whose ranks each hold some of the voxels.

    Returns:
        A plan whose status is `feasible` if every goal is met; else `infeasible` if one of
        `proven` is missed; else `unmet`.

    Raises:
        ValueError: If a goal is malformed, or an aperture does not fit its beam.
    """
    apertures, ranks = list(apertures), Ranks(group)
    summed = torch.zeros(case.num_beamlets, dtype=torch.float64, device=case.device)
    for aperture in apertures:
        if not isinstance(aperture, Aperture):
            raise TypeError(f"apertures must hold imrt.Aperture, not {type(aperture).__name__}")
        summed[aperture.beamlets(case)] += aperture.intensity
    fluence = summed.float()
    dose = case.matrix @ fluence
    if ranks.total(float(not dose.isfinite().all())):
        raise ValueError("the intensities are so large that the dose overflows")
    results = []
    for position, goal in enumerate(require_voxels(case, parse_goals(goals, case), ranks)):
        result = goal.evaluate(case, dose, ranks)
        results.append(replace(result, proven=position in proven and not result.met))
    status, verdict = _outcome(results)
    beams, gantry = sorted({aperture.beam for aperture in apertures}), case.gantry_angles
    return Plan(
        apertures=apertures,
        dose=dose,
        fluence=fluence,
        goals=results,
        status=status,
        message=verdict if message is None else message,
        angles=None if gantry is None else [gantry[beam] for beam in beams],
        objective=float(objective),
        lower_bound=float(lower_bound),
        seconds=float(seconds),
    )


def require_voxels(case: Case, goals: list[Goal], ranks: Ranks) -> list[Goal]:
    """The goals, if each has voxels on some rank. Only a partial case can lack them."""
    for name in dict.fromkeys(goal.structure for goal in goals):
        if not ranks.total(len(case.structures[name])):
            raise ValueError(f"structure '{name}' is empty")
    return goals


def _outcome(results: list[GoalResult]) -> tuple[Status, str]:
    missed = "; ".join(f"{r.text} by {r.shortfall:.3g} Gy" for r in results if not r.met)
    if not missed:
        return Status.FEASIBLE, "Every goal is met."
    if any(result.proven for result in results):
        return Status.INFEASIBLE, f"Missed {missed}. It is proven that no plan meets every goal."
    return Status.UNMET, f"Missed {missed}. It is not proven that no plan meets every goal."


def _counted(things: Collection[Any], noun: str) -> str:
    return f"{len(things)} {noun}{'' if len(things) == 1 else 's'}"
