"""Every public entry point on the second device, beside the same call on the host.

test_second_device.py runs these in a process of their own.
"""

import numpy as np
import pytest
import torch

import torchlcg as lcg
from tests.cuda.second_device import DEVICE, second_device
from torchlcg import imrt, nn, optim, portfolio

pytestmark = pytest.mark.filterwarnings("ignore::torchlcg.ConvergenceWarning")
SLOPE = np.linspace(0, 1, 6)  # stays on the host, in float64


@pytest.fixture(params=[True, False], ids=["like CUDA", "no float64"])
def compare(request):
    """`run(A)` must give the same tensors for a matrix on either device, and leave them there."""

    def check(run, tolerance=2e-3):
        def on(device):
            torch.manual_seed(0)
            found = run((torch.randn(60, 6) + 0.1).to(device))
            return list(found) if isinstance(found, tuple | list) else [found]

        expected = on("cpu")
        with second_device(has_float64=request.param):
            found = on(DEVICE)
            assert [own.device for own in found] == [DEVICE] * len(expected)
            found = [own.detach().cpu() for own in found]
        torch.testing.assert_close(
            found, expected, atol=tolerance, rtol=0, check_dtype=request.param
        )

    return check


def solved(*problem, **options):
    result = lcg.solve(*problem, **options, max_iter=60)
    assert result.status in ("optimal", "stationary", "feasible"), result.message
    return list(result.x.values()) if isinstance(result.x, dict) else result.x


def network(A):
    return torch.nn.Linear(A.shape[1] - 1, 1).to(A.device)


def error(model, A):
    return (model(A[:, 1:])[:, 0] - A[:, 0]).square().mean()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda own: own + torch.ones(3),
        lambda own: torch.ones(3)[own.long()],
        lambda own: torch.ones(3).add_(own.sum()),
        lambda own: own.numpy(),
        lambda own: own.double(),
    ],
)
def test_the_device_refuses_what_a_real_one_would(mistake):
    with second_device(has_float64=False), pytest.raises((RuntimeError, TypeError), match="second"):
        mistake(torch.ones(3, device=DEVICE))


FUNCTIONS = {
    "CVaR": lambda A: lcg.CVaR(A, 0.2, offset=0.1, weights=np.linspace(1, 2, len(A))),
    "SquaredHinge": lambda A: lcg.SquaredHinge(A, lower=0.2, upper=0.4),
    "Quadratic": lambda A: lcg.Quadratic(A.T @ A / len(A), SLOPE),
    "L1Norm": lambda A: lcg.L1Norm(A, 0.1) / len(A) + 0.1 * lcg.L1Norm(),
    "L2Norm": lambda A: lcg.L2Norm(A, A[:, 0]),
    "Logistic": lambda A: lcg.Logistic(A),
    "NegEntropy": lambda A: lcg.NegEntropy() + lcg.Linear(A[0]),
    "SmoothStep": lambda A: lcg.SmoothStep(A, 1.0),
    "a sum with numpy": lambda A: 0.1 * lcg.Linear(SLOPE) + lcg.CVaR(A, 0.2) + 1,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_called_and_minimised(name, compare):
    def run(A):
        function, x = FUNCTIONS[name](A), A[0].abs().requires_grad_()
        function(x).backward()
        return x.grad, solved(function, [lcg.Linear(SLOPE) >= 0.6], domain=lcg.Simplex())

    compare(run)


class Cube(lcg.Domain):
    def __init__(self, side):
        self.side = side

    def lmo(self, direction):
        return -self.side.to(direction.device) * direction.sign()


DOMAINS = {
    "Simplex": lambda A: lcg.Simplex(upper=A[0].abs() + 0.2),
    "Box": lambda A: lcg.Box(-A[0].abs(), SLOPE),
    "L1Ball": lambda A: lcg.L1Ball(1),
    "L2Ball": lambda A: lcg.L2Ball(0.5),
    "LpBall": lambda A: lcg.LpBall(3, 0.5),
    "GroupL1Ball": lambda A: lcg.GroupL1Ball(1, [0, 0, 1, 1, 2, 2]),
    "KSparse": lambda A: lcg.KSparse(2, 0.5),
    "ConvexHull": lambda A: lcg.ConvexHull(A[:9]),
    "Product": lambda A: lcg.Product((lcg.Simplex(), 3), (lcg.L2Ball(0.3), 3)),
    "Domain": lambda A: Cube(A[0].abs()),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_a_domain(name, compare):
    def run(A):
        domain = DOMAINS[name](A)
        return domain.lmo(A[1]), solved(lcg.L2Norm(A, -A.sum(1)), domain=domain)

    compare(run, 2e-2)


@pytest.mark.parametrize("domain", [lcg.NuclearBall(1), lcg.Spectraplex(), lcg.Birkhoff()], ids=str)
def test_a_domain_of_matrices(domain, compare):
    def run(A):
        distance = lambda X: (X - A[:6]).square().sum()  # noqa: E731
        return domain.lmo(A[:6]), solved(distance, domain=domain, x0=0 * A[:6], convex=True)

    compare(run, 1e-2)


@pytest.mark.parametrize("options", [{}, {"convex": True}, {"oracle": "cgo", "tol": 0.5}], ids=str)
def test_callables_beside_built_in_functions(options, compare):
    def run(A):
        limits = [lambda x: x.square()[:4] - 0.04, lcg.Linear(SLOPE) >= 0.5, lcg.CVaR(A, 0.5) <= 2]
        objective = lambda x: (A @ x).square().mean()  # noqa: E731
        return solved(objective, limits, domain=lcg.Simplex(), x0=A[0].abs(), **options)

    compare(run, options.get("tol", 5e-3))


def test_a_program_of_many_rows_with_no_domain(compare):
    def run(A):
        rows = lcg.Linear(A) <= 1 + A[:, 0].abs()
        result = lcg.solve(lcg.Linear(SLOPE), [rows])
        return result.x, result.constraints[0], result.multipliers[0]

    compare(run)


def test_a_module(compare):
    def run(A):
        model = network(A)
        found = solved(model, objective=lambda model: error(model, A), domain=lcg.L2Ball(0.1))
        return *found, model.weight.detach()

    compare(run)


def test_a_saved_warm_start_of_a_screened_problem(compare, tmp_path):
    def run(A):
        risk = lcg.CVaR(torch.randn(9000, 6).to(A.device), 0.1)
        lcg.solve(risk, domain=lcg.Simplex()).save(tmp_path / "result.pt")
        saved = lcg.Result.load(tmp_path / "result.pt")
        return solved(risk, domain=lcg.Simplex(), warm_start=saved)

    compare(run)


@pytest.mark.parametrize("cvar", [lcg.cvar, portfolio.cvar], ids=["of losses", "of weights"])
def test_cvar(cvar, compare):
    def run(A):
        if cvar is not lcg.cvar:
            return A.new_tensor(cvar(SLOPE, A, tail=0.1))
        value = cvar(A.requires_grad_()[:, 0], 0.1)
        return value.detach(), *torch.autograd.grad(value, A)

    compare(run)


LAYERS = {
    "CVaRPortfolio": lambda A: nn.CVaRPortfolio(0.2, 1.0, 1.0, A),
    "built-in": lambda A: nn.Layer(
        lambda y: (lcg.Quadratic(A.T @ A / 60, -y), [lcg.Linear(SLOPE) >= 0.5]), lcg.Simplex(), 0
    ),
    "callable": lambda A: nn.Layer(
        lambda y: (lambda x: (x - y).square().sum(), [lambda x: A[9] @ x]),
        lcg.L2Ball(1),
        0,
        x0=torch.zeros(6),
    ),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_and_its_gradient(name, compare):
    def run(A):
        scores = (0.3 * A[:3]).requires_grad_()
        answer = LAYERS[name](A)(scores)
        return answer.detach(), *torch.autograd.grad((answer * A[3:6]).sum(), scores)

    compare(run, 1e-2)


def test_the_optimizer(compare):
    def run(A):
        model = network(A)
        optimizer = optim.LCG(model.parameters(), lcg.L2Ball(1))
        for _ in range(3):
            optimizer.step(lambda: (error(model, A), [model.weight.sum() - 0.1]))
            optimizer.load_state_dict(optimizer.state_dict())
        return model.weight.detach()

    compare(run)


def test_a_constrained_loss(compare):
    def run(A):
        model = network(A)
        criterion = nn.ConstrainedLoss(model.parameters())
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        for _ in range(3):
            optimizer.zero_grad()
            criterion(error(model, A), {"sum": model.weight.sum() + 1}, [model.bias]).backward()
            optimizer.step()
            criterion.load_state_dict(criterion.state_dict())
        return model.weight.detach()

    compare(run, 5e-2)


def test_training_on_batches(compare):
    def run(A):
        model, limit = network(A), lambda model, _: model.weight.sum() - 5
        return solved(model, [limit], objective=error, data=A.split(30), epochs=2)

    compare(run, 5e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"min_return": 0.001, "benchmark": np.zeros(60)},
        {"max_assets": 3},
        {"objective": "ratio", "max_short": 0.2},
        {"current": np.full(6, 1 / 6), "costs": 1e-4},
    ],
    ids=lambda options: " ".join(options),
)
def test_a_portfolio(options, compare):
    compare(lambda A: portfolio.optimize(0.02 * A, **options).weights, 5e-3)


def test_a_frontier(compare):
    compare(lambda A: [own.weights for own in portfolio.frontier(0.02 * A, points=3)], 5e-3)


def test_an_estimator(compare):
    compare(lambda A: A.new_tensor(portfolio.Estimator().fit(0.02 * A).score(0.02 * A)))


def test_a_backtest(compare):
    compare(lambda A: portfolio.backtest(0.02 * A, train=40, test=10).returns)


def test_a_case_says_to_stay_off_a_device_with_no_float64():
    case, _ = imrt.phantom(size=16, beams=3)
    with second_device(has_float64=False), pytest.raises(ValueError, match="on the CPU"):
        case.to(DEVICE)
