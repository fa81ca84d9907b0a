"""Certified optimisation under risk and sparsity constraints."""

import importlib
import importlib.util
import pkgutil
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from . import compat as compat
from .utils.version import __version__

if TYPE_CHECKING:  # at run time `_load` finds these, so that `torchlcg --help` waits for no library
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


def _load() -> None:
    homes = [f"{__name__}.{home}" for home in ("result", "solve", "status")]
    for folder in ("domains", "functions"):
        package = importlib.import_module(f"{__name__}.{folder}")
        modules = pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
        homes += [module.name for module in modules]
    for home in homes:
        names = vars(importlib.import_module(home))
        globals().update({name: names[name] for name in __all__ if name in names})


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in __all__:
            _load()
            return globals()[name]
        if name.isalpha() and importlib.util.find_spec(f"{__name__}.{name}"):  # a subpackage
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        """Importing the module `solve` must not hide the function."""
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*globals(), *__all__})


sys.modules[__name__].__class__ = _Package
if "torch" in sys.modules:  # little is left to wait for, and `torch.ops.torchlcg` may be wanted
    _load()
