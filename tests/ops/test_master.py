"""`solve_master` against its reference, and its minorant against the true functions."""

import pytest
import torch

import torchlcg
from torchlcg import Constraint, CVaR, Linear, Quadratic, SquaredHinge
from torchlcg.ops.master import solve_master_operator, solve_master_reference
from torchlcg.ops.master_types import ActiveSet, Duals, MasterSolution, MinMax
from torchlcg.problem.canonical import CanonicalForm
from torchlcg.problem.constraint_rows import ConstraintRows


class Case:
    """Three functions of seven weights on a simplex, for a batch whose second item is skipped."""

    def __init__(self, device, dtype=torch.float64, rows=45, other=None):
        def normal(*shape):
            return torch.randn(*shape).double().to(device)  # exact in float32 too

        matrix, identity = normal(rows, 7), torch.eye(7, device=device).double()
        self.functions = [
            CVaR(matrix, 0.2, normal(rows), normal(rows).abs()) + Quadratic(identity),
            SquaredHinge(matrix, upper=0.1),
            Linear(normal(7)),
        ]
        if other is not None:
            term = getattr(torchlcg, other)(matrix.abs(), normal(rows).abs() / 100)
            self.functions[0] = self.functions[0] + term / rows
        constraint_rows = ConstraintRows(
            {at: Constraint(f, upper=0) for at, f in enumerate(self.functions[1:])}, [None] * 2
        )
        self.canonical = canonical = CanonicalForm(self.functions, constraint_rows)
        images = canonical.blocks.apply(identity)[None].to(dtype)
        held, zeros = torch.arange(7, device=device)[None], identity.new_zeros
        active_set = ActiveSet(images, held, zeros(1, 7), zeros(1, 7) + 1, held[0] >= 0)
        weights = zeros(3, 7) + 1 / 7
        centres = canonical.table.parameters[:, 2].repeat(3, 1)
        tuning = weights.new_tensor([[0.5, 1e-4]] * 3)
        duals = Duals(
            centres, zeros(3, len(canonical.table.terms)), zeros(3, 3) + 1, centres * 0, tuning
        )
        self.shifts = normal(3, 3) / 5 - weights.new_tensor([2, 0, 0])
        min_max = MinMax(self.shifts, zeros(1, 3) + 0.7, weights.new_tensor([1e-9, -1, 1e-9]))
        self.parts = [
            *active_set,
            *canonical.table,
            *min_max,
            weights,
            canonical.blocks.apply(weights),
            *duals,
        ]

    def arguments(self, steps):
        return [*(part.clone() for part in self.parts), steps, 1e-9]

    def values(self, x):
        return torch.stack([function(x) for function in self.functions])


@pytest.mark.parametrize("steps", [0, 1, 4])
@pytest.mark.parametrize("rows", [1, 45, 300])
def test_it_takes_the_same_steps_as_its_reference(device, rows, steps):
    case = Case(device, rows=rows)
    ours, theirs = case.arguments(steps), case.arguments(steps)
    torch.testing.assert_close(solve_master_operator(*ours), solve_master_reference(*theirs))
    torch.testing.assert_close(ours[11:13], theirs[11:13])


@pytest.mark.parametrize("steps", [0, 4])
@pytest.mark.parametrize("rows", [1, 45])
@pytest.mark.parametrize("other", ["L1Norm", "L2Norm", "Logistic", "NegEntropy"])
def test_each_term_matches_its_reference_and_has_a_true_minorant(device, other, rows, steps):
    case = Case(device, rows=rows, other=other)
    ours, theirs = case.arguments(steps), case.arguments(steps)
    answer = MasterSolution(*solve_master_operator(*ours))
    torch.testing.assert_close(tuple(answer), solve_master_reference(*theirs))
    torch.testing.assert_close(ours[11:14], theirs[11:14])
    torch.testing.assert_close(answer.values[0], case.values(ours[11][0]))
    for x in [ours[11][0], *torch.rand(10, 7).double().to(device) / 3]:
        tangent = answer.report[0, 0] + answer.gradient[0] @ case.canonical.blocks.apply(x[None])[0]
        assert answer.duals[0] @ (case.values(x) + case.shifts[0]) >= tangent - 1e-12


@pytest.mark.parametrize("run", [solve_master_operator, solve_master_reference])
@pytest.mark.parametrize("steps", [0, 2, 60])
def test_values_are_exact_and_the_minorant_holds(device, dtype, run, steps):
    case = Case(device, dtype)
    arguments = case.arguments(steps)
    answer, weights = MasterSolution(*run(*arguments)), arguments[11]
    assert not answer.duals[1].any() and torch.equal(weights[1], case.parts[11][1])
    for item in (0, 2):
        torch.testing.assert_close(answer.values[item], case.values(weights[item]))
        assert (
            steps < 60
            or answer.report[item, 2] < 0.1 * (answer.values + case.shifts)[item].max().abs() / 0.7
        )
        for x in [weights[item], *torch.randn(20, 7).double().to(device)]:
            tangent = (
                answer.report[item, 0]
                + answer.gradient[item] @ case.canonical.blocks.apply(x[None])[0]
            )
            assert answer.duals[item] @ (case.values(x) + case.shifts[item]) >= tangent - 1e-12


@pytest.mark.parametrize("size", [1e-15, 1.0, 1e20])
def test_many_atoms_on_a_long_cvar_reach_the_references_answer(device, size):
    """Here the kernel multiplies in float32 where that has the range, and reads only some rows."""
    atoms, identity = 40, torch.eye(40, device=device).double()
    risk = CVaR((torch.randn(1500, atoms).double().to(device) + 0.5) / size, 0.05)
    canonical = CanonicalForm([risk], ConstraintRows({}, []))
    held, zeros = torch.arange(atoms, device=device)[None], identity.new_zeros
    images, caps = canonical.blocks.apply(identity)[None], zeros(1, atoms) + size
    answers = []
    for run in (solve_master_operator, solve_master_reference):
        weights, centres = caps / atoms, canonical.table.parameters[:, 2].clone()
        tuning = identity.new_tensor([[0.5, 1e-4]])
        problem = images, held, zeros(1, atoms), caps, held[0] >= 0, *canonical.table
        min_max = MinMax(zeros(1, 1), zeros(1, 1) + 0.2, zeros(1) + 1e-9)
        duals = Duals(centres, zeros(1, 1), zeros(1, 1) + 1, torch.zeros_like(centres), tuning)
        state = weights, canonical.blocks.apply(weights), *duals
        answer = MasterSolution(*run(*problem, *min_max, *state, 150, 1e-9))
        prices = images[0] @ answer.gradient[0]
        bound = (answer.report[0, 0] + size * prices.min()) / answer.duals[0, 0]
        assert 0 <= risk(weights[0]) - bound + 1e-12 < 1e-9
        answers.append(answer.values)
    torch.testing.assert_close(*answers, rtol=0, atol=1e-9)


def test_opcheck(device, dtype):
    torch.library.opcheck(solve_master_operator, tuple(Case(device, dtype).arguments(2)))


def test_a_wrong_argument_is_an_error(device, needs_kernels):
    arguments = Case(device).arguments(2)
    for at, given in enumerate(arguments[:-2]):
        for wrong in (given.to(torch.int16), given[..., None], given[..., :-1].contiguous()):
            with pytest.raises(RuntimeError, match="must|terms"):
                solve_master_operator(*arguments[:at], wrong, *arguments[at + 1 :])
    for column in range(6):
        for value in (-2, 10**6):
            terms = arguments[5].clone()
            terms[0, column] = value
            with pytest.raises(RuntimeError, match="terms"):
                solve_master_operator(*arguments[:5], terms, *arguments[6:])


@pytest.mark.parametrize("at", [0, 6, 8, 9, 11, 12, 13, 14, 15, 17])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_it_returns_on_numbers_that_are_not_finite(device, needs_kernels, at, value):
    arguments = Case(device).arguments(5)
    arguments[at].fill_(value)
    assert solve_master_operator(*arguments)[3][0, 3] <= 5
