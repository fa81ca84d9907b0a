"""Radiotherapy planning with few angles and apertures. For research, not for treating patients."""

from .aperture import Aperture
from .case import Case
from .grid import CtGrid, Grid
from .machine import Machine
from .outputs import write_outputs
from .phantoms import phantom, synthetic_case
from .plan import Plan, make_plan
from .planner import optimize
from .planning.domain import Apertures
from .readers import from_pyradplan, load_case

__all__ = [
    "Aperture",
    "Apertures",
    "Case",
    "CtGrid",
    "Grid",
    "Machine",
    "Plan",
    "from_pyradplan",
    "load_case",
    "make_plan",
    "optimize",
    "phantom",
    "synthetic_case",
    "write_outputs",
]
