"""Objectives and constraints. Each built-in function's file holds all of its arithmetic."""

from .base import Function
from .constraint import Constraint

__all__ = ["Constraint", "Function"]
