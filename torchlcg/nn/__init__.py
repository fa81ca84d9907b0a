"""Convex problems as differentiable layers."""

from .constrained_loss import ConstrainedLoss
from .layer import InfeasibleWarning, Layer
from .portfolio import CVaRPortfolio

__all__ = ["CVaRPortfolio", "ConstrainedLoss", "InfeasibleWarning", "Layer"]
