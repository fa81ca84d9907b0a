"""Certified optimisation under risk and sparsity constraints."""

import importlib
from typing import Any

from . import compat as compat
from .domains.balls import GroupL1Ball, L2Ball, LpBall
from .domains.base import Domain
from .domains.hulls import Birkhoff, ConvexHull
from .domains.polytopes import Box, KSparse, L1Ball, Simplex
from .domains.product import Product
from .domains.spectral import NuclearBall, Spectraplex
from .functions import Constraint
from .functions.cvar import CVaR, cvar
from .functions.l1_norm import L1Norm
from .functions.l2_norm import L2Norm
from .functions.linear import Linear
from .functions.logistic import Logistic
from .functions.neg_entropy import NegEntropy
from .functions.quadratic import Quadratic
from .functions.smooth_step import SmoothStep
from .functions.squared_hinge import SquaredHinge
from .result import Progress, Result
from .solve import solve
from .status import ConvergenceWarning, InfeasibleError, Status
from .utils.version import __version__

__all__ = [
    "Birkhoff",
    "Box",
    "CVaR",
    "Constraint",
    "ConvergenceWarning",
    "ConvexHull",
    "Domain",
    "GroupL1Ball",
    "InfeasibleError",
    "KSparse",
    "L1Ball",
    "L1Norm",
    "L2Ball",
    "L2Norm",
    "Linear",
    "Logistic",
    "LpBall",
    "NegEntropy",
    "NuclearBall",
    "Product",
    "Progress",
    "Quadratic",
    "Result",
    "Simplex",
    "SmoothStep",
    "Spectraplex",
    "SquaredHinge",
    "Status",
    "__version__",
    "cvar",
    "solve",
]


def __getattr__(name: str) -> Any:
    """The applications load on first use, which keeps `import torchlcg` quick."""
    if name in ("imrt", "nn", "optim", "portfolio"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
