"""Compact convex sets, each with its linear minimisation oracle."""

# ruff: noqa: F401

from .balls import GroupL1Ball, L2Ball, LpBall
from .base import Domain
from .hulls import Birkhoff, ConvexHull
from .polytopes import Box, KSparse, L1Ball, Simplex
from .product import Product
from .spectral import NuclearBall, Spectraplex
