"""Problems from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).

Inequalities are `>= 0`, as they write them. A missing bound is a wide one.
"""

import inspect
import math
from typing import Any, NamedTuple

import torch
from torch import cos, exp, log, sin

import torchlcg

ROOT2 = math.sqrt(2)


class Case(NamedTuple):
    optimum: float
    start: tuple
    objective: Any
    above: Any = None
    equal: Any = None
    lower: Any = -100
    upper: Any = 100
    convex: bool = False

    def solve(self, device="cpu", dtype=torch.float64, **options):
        limits = [(self.above, None), (self.equal, 0)]
        constraints = [torchlcg.Constraint(spread(g), 0, top) for g, top in limits if g]
        return torchlcg.solve(
            spread(self.objective),
            constraints,
            domain=torchlcg.Box(self.lower, self.upper),
            x0=torch.tensor(self.start, dtype=dtype, device=device),
            **options,
        )


def spread(function):
    whole = list(inspect.signature(function).parameters) == ["x"]
    return function if whole else lambda x: function(*x)


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


# fmt: off
CASES = {
    1: Case(0, (-2, 1), rosenbrock, lower=[-100, -1.5]),
    3: Case(0, (10, 1), lambda a, b: b + 1e-5 * (b - a) ** 2, lower=[-100, 0], convex=True),
    4: Case(8 / 3, (1.125, 0.125), lambda a, b: (a + 1) ** 3 / 3 + b, lower=[1, 0], convex=True),
    5: Case(-math.sqrt(3) / 2 - math.pi / 3, (0, 0),
            lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
            lower=[-1.5, -3], upper=[4, 3]),
    6: Case(0, (-1.2, 1), lambda a, b: (1 - a) ** 2, equal=lambda a, b: 10 * (b - a**2)),
    7: Case(-math.sqrt(3), (2, 2), lambda a, b: log(1 + a**2) - b,
            equal=lambda a, b: (1 + a**2) ** 2 + b**2 - 4),
    10: Case(-1, (-10, 10), lambda a, b: a - b, lambda a, b: -3 * a**2 + 2 * a * b - b**2 + 1,
             convex=True),
    11: Case(-8.498464223, (4.9, 0.1), lambda a, b: (a - 5) ** 2 + b**2 - 25,
             lambda a, b: b - a**2, convex=True),
    12: Case(-30, (0, 0), lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
             lambda a, b: 25 - 4 * a**2 - b**2, convex=True),
    14: Case(9 - 2.875 * math.sqrt(7), (2, 2), lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
             lambda a, b: 1 - a**2 / 4 - b**2, lambda a, b: a - 2 * b + 1, convex=True),
    15: Case(306.5, (-2, 1), rosenbrock, lambda a, b: [a * b - 1, a + b**2], upper=[0.5, 100]),
    18: Case(5, (2, 2), lambda a, b: 0.01 * a**2 + b**2,
             lambda a, b: [a * b - 25, a**2 + b**2 - 25], lower=[2, 0], upper=50),
    19: Case(-6961.81381, (20.1, 5.84), lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
             lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
             lower=[13, 0]),
    21: Case(-99.96, (-1, -1), lambda a, b: 0.01 * a**2 + b**2 - 100, lambda a, b: 10 * a - b - 10,
             lower=[2, -50], upper=50, convex=True),
    22: Case(1, (2, 2), lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
             lambda a, b: [2 - a - b, b - a**2], convex=True),
    23: Case(2, (3, 1), lambda a, b: a**2 + b**2,
             lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
             lower=-50, upper=50),
    26: Case(0, (-2.6, 2, 2), lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
             equal=lambda a, b, c: (1 + b**2) * a + c**4 - 3),
    27: Case(0.04, (2, 2, 2), lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2,
             equal=lambda a, b, c: a + c**2 + 1),
    28: Case(0, (-4, 1, 1), lambda a, b, c: (a + b) ** 2 + (b + c) ** 2,
             equal=lambda a, b, c: a + 2 * b + 3 * c - 1, convex=True),
    29: Case(-16 * ROOT2, (1, 1, 1), lambda x: -x.prod(),
             lambda a, b, c: 48 - a**2 - 2 * b**2 - 4 * c**2),
    32: Case(1, (0.1, 0.7, 0.2), lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
             lambda a, b, c: 6 * b + 4 * c - a**3 - 3, lambda x: 1 - x.sum(), lower=0, convex=True),
    34: Case(-math.log(math.log(10)), (0, 1.05, 2.9), lambda a, b, c: -a,
             lambda a, b, c: [b - exp(a), c - exp(b)], lower=0, upper=[100, 100, 10], convex=True),
    35: Case(1 / 9, (0.5, 0.5, 0.5),
             lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
             lambda a, b, c: 3 - a - b - 2 * c, lower=0, convex=True),
    37: Case(-3456, (10, 10, 10), lambda x: -x.prod(),
             lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], lower=0, upper=42),
    38: Case(0, (-3, -1, -3, -1),
             lambda a, b, c, d: rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2
             + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1),
             lower=-10, upper=10),
    39: Case(-1, (2, 2, 2, 2), lambda x: -x[0],
             equal=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Case(-0.25, (0.8,) * 4, lambda x: -x.prod(),
             equal=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    43: Case(-44, (0, 0, 0, 0),
             lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
             lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                 10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                 5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d], convex=True),
    46: Case(0, (ROOT2 / 2, 1.75, 0.5, 2, 2),
             lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
             equal=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    49: Case(0, (10, 7, 2, -3, 0.8),
             lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
             equal=lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6], convex=True),
    61: Case(-143.6461422, (0, 0, 0),
             lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
             equal=lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    64: Case(6299.842428, (1, 1, 1),
             lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
             lambda a, b, c: 1 - 4 / a - 32 / b - 120 / c, lower=1e-5, upper=1e4, convex=True),
    65: Case(0.9535288567, (-5, 5, 0),
             lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
             lambda x: 48 - x @ x, lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5], convex=True),
    66: Case(0.5181632741, (0, 1.05, 2.9), lambda a, b, c: 0.2 * c - 0.8 * a,
             lambda a, b, c: [b - exp(a), c - exp(b)], lower=0, upper=[100, 100, 10], convex=True),
    71: Case(17.0140173, (1, 5, 5, 1), lambda a, b, c, d: a * d * (a + b + c) + c,
             lambda x: x.prod() - 25, lambda x: x @ x - 40, lower=1, upper=5),
    74: Case(5126.4981, (0, 0, 0, 0),
             lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
             lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
             lambda a, b, c, d: [1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
                                 1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
                                 1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8],
             lower=[0, 0, -0.55, -0.55], upper=[1200, 1200, 0.55, 0.55]),
    77: Case(0.24150513, (2,) * 5,
             lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4
             + (e - 1) ** 6,
             equal=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * ROOT2,
                                          b + c**4 * d**2 - 8 - ROOT2]),
    78: Case(-2.91970041, (-2, 1.5, 2, -1, -1), lambda x: x.prod(),
             equal=lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], (x[:2] ** 3).sum() + 1]),
    100: Case(680.6300573, (1, 2, 0, 4, 0, 1, 1),
              lambda a, b, c, d, e, f, g: (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4
              + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
              lambda a, b, c, d, e, f, g: [
                  127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                  282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                  196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                  -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g]),
    106: Case(7049.248, (5000, 5000, 5000, 200, 350, 150, 225, 425), lambda x: x[:3].sum(),
              lambda a, b, c, d, e, f, g, h: [
                  1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                  a * f - 833.33252 * d - 100 * a + 83333.333, b * g - 1250 * e - b * d + 1250 * d,
                  c * h - 1250000 - c * e + 2500 * e],
              lower=[100, 1000, 1000] + [10] * 5, upper=[10000] * 3 + [1000] * 5),
    110: Case(-45.77846971, (9,) * 10,
              lambda x: (log(x - 2) ** 2 + log(10 - x) ** 2).sum() - x.prod() ** 0.2,
              lower=2.001, upper=9.999),
    9: Case(-0.5, (0, 0), lambda a, b: sin(math.pi * a / 12) * cos(math.pi * b / 16),
            equal=lambda a, b: 4 * a - 3 * b),
}
# fmt: on
