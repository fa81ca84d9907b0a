"""The kernels against their references, at sizes around a warp's, a block's and the grid's.

These run on each real device, and test_emulation.py runs them again on the emulated one.
"""

import pytest
import torch

from torchlcg.functions.cvar import CVaRRows
from torchlcg.functions.linear import LinearRows
from torchlcg.functions.squared_hinge import SquaredHingeRows
from torchlcg.ops import dense, interior, master, newton
from torchlcg.ops.library import KERNELS

# Batch, rows and columns.
MATRICES = [(0, 3, 2), (2, 0, 3), (1, 1, 1), (3, 31, 33), (2, 257, 129), (1, 4500, 5), (1, 40, 700)]
LONG = 12_345  # a batch of one or two items this long is given the whole grid


@pytest.fixture(autouse=True)
def _kernels_in_float64(device):
    if device.type not in KERNELS:
        pytest.skip("there are no kernels for this device")
    torch.set_default_dtype(torch.float64)
    torch.use_deterministic_algorithms(True)  # fills new tensors with NaN
    yield
    torch.use_deterministic_algorithms(False)
    torch.set_default_dtype(torch.float32)


def copies(arguments, device):
    return [a.to(device, copy=True) if isinstance(a, torch.Tensor) else a for a in arguments]


def assert_agree(operator, reference, arguments, device, tolerance=1e-10):
    """Both return the same, and leave the same in their arguments."""
    own, other = copies(arguments, device), copies(arguments, "cpu")
    got, expected = (operator(*own), own), (reference(*other), other)
    torch.testing.assert_close(got, expected, rtol=tolerance, atol=tolerance, check_device=False)


def sparse_randn(*shape, share):
    return torch.randn(shape) * (torch.rand(shape) < share)


@pytest.mark.parametrize("shared", [False, True], ids=["own", "shared"])
@pytest.mark.parametrize("shape", [*MATRICES, (2, 3, 0)], ids=str)
def test_matrix_passes(shape, shared, device, dtype):
    batch, rows, columns = shape
    matrix = torch.randn(1 if shared else batch, rows, columns, dtype=dtype)
    point, gradient = (sparse_randn(batch, size, share=0.5) for size in (columns, rows + 5))
    assert_agree(dense.apply_matrix, dense.apply_matrix_reference, (matrix, point), device)
    assert_agree(dense.pull_back, dense.pull_back_reference, (matrix, gradient, 3), device)


def random_held(batch, slots, coordinates):
    """Distinct coordinates, and some vacant slots."""
    held = torch.rand(batch, coordinates + slots).argsort()[:, :slots]
    return held.masked_fill(held >= coordinates, -1)


def price_arguments(batch, rows, columns, dtype):
    """A budget with long and short coordinates, whose whole-number prices often tie."""
    size = 2 * columns
    weights = torch.rand(batch, size) * (torch.rand(batch, size) < 2 / size)
    return {
        "matrix": torch.randint(-1, 2, (batch, rows, columns)).to(dtype),
        "gradient": torch.randint(-1, 2, (batch, rows + 2)).double(),
        "start": 1,
        "direction": torch.randint(-1, 2, (batch, columns)).double(),
        "weights": weights,
        "column": torch.arange(columns).repeat(2),
        "sign": torch.tensor([1.0, -1.0]).repeat_interleave(columns),
        "lower": torch.zeros(1, size),
        "upper": torch.ones(batch, size),
        "member": torch.arange(size) % 5 != 4,
        "total": 1.5,
        "held": random_held(batch, 35, size),
        "entrants": 9,
        "running": torch.arange(batch) != 1,
    }


def load_arguments(batch, rows, columns, dtype):
    held = random_held(batch, 7, 20)
    return {
        "matrix": torch.randn(batch, rows, columns, dtype=dtype),
        "start": 2,
        "held": held,
        "loaded": held.masked_fill(torch.rand(held.shape) < 0.7, -1),
        "column": torch.randint(columns, (20,)),
        "sign": torch.randn(20).sign(),
        "images": torch.randn(batch, 7, rows + 3),
    }


@pytest.mark.parametrize("shape", [*MATRICES, (2, 3, LONG)], ids=str)
def test_price(shape, device, dtype):
    arguments = price_arguments(*shape, dtype).values()
    assert_agree(dense.price, dense.price_reference, arguments, device)


@pytest.mark.parametrize("shape", MATRICES, ids=str)
def test_load_atoms(shape, device, dtype):
    arguments = load_arguments(*shape, dtype).values()
    assert_agree(dense.load_atoms, dense.load_atoms_reference, arguments, device)


@pytest.mark.parametrize("shape", [(0, 4), (2, 0), (1, 1), (9, 33), (3, 700), (2, LONG)], ids=str)
def test_capped_simplex(shape, device, dtype):
    point, caps = 3 * torch.randn(shape), (torch.rand(shape) + 1) * 4 / max(1, shape[1])
    pair = newton.capped_simplex, newton.capped_simplex_reference
    assert_agree(*pair, (point.to(dtype), caps.to(dtype)), device, 1000 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    "shape", [*MATRICES[:4], (2, 3, 0), (1, 70, 700), (2, 5, LONG), (1, 70, LONG)], ids=str
)
def test_newton_system(shape, device, dtype):
    batch, _, rows = shape
    curvature = sparse_randn(batch, rows, share=0.4).abs()
    arguments = torch.randn(shape, dtype=dtype), torch.randn(batch, rows), curvature
    pair = newton.newton_system, newton.newton_system_reference
    assert_agree(*pair, arguments, device, 1e4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("batch", "size"), [(0, 3), (2, 0), (1, 1), (3, 37), (1, 270)])
def test_bounded_qp(batch, size, device):
    root = torch.randn(batch, size, size + 5)
    # Few coordinates start free in the largest, so that it takes few steps.
    low = -torch.rand(batch, size) * (torch.rand(batch, size) < 20 / max(1, size))
    gradient = torch.randn(batch, size) + 1.5 * (low == 0)
    member = torch.rand(size) < 0.7
    arguments = root @ root.mT / size, gradient, low, torch.rand(batch, size), member, 0.0
    assert_agree(newton.bounded_qp, newton.bounded_qp_reference, arguments, device, 1e-8)


def test_newton_system_with_more_atoms_than_one_exchange_between_blocks_holds(device):
    curvature = sparse_randn(1, LONG, share=0.002).abs()
    arguments = torch.randn(1, 520, LONG), torch.randn(1, LONG), curvature
    assert_agree(newton.newton_system, newton.newton_system_reference, arguments, device)


def correct_arguments(batch, slots, rows, dtype, steps):
    """A CVaR with a linear term, under a hinge constraint on fewer rows."""
    terms = torch.tensor(
        [
            [CVaRRows.kind, 0, 0, 0, rows, -1],
            [LinearRows.kind, 0, 0, rows, rows, 1],
            [SquaredHingeRows.kind, 1, 1, 2 * rows, rows - 1, 1],
        ]
    )
    entries, size = 3 * rows - 1, slots + 3
    weight = torch.ones(entries) / rows
    weight[:rows] *= 5
    images, held = torch.randn(batch, slots, rows, dtype=dtype), random_held(batch, slots, 4 * size)
    held[:, 0] = 4 * size
    shares = (held >= 0) / (held >= 0).sum(1, keepdim=True)
    weights = torch.zeros(batch, 4 * size + 1).scatter_add(1, held.clamp(min=0), shares)
    return {
        "images": images,
        "held": held,
        "lower": torch.zeros(1, weights.shape[1]),
        "upper": torch.ones(1, weights.shape[1]),
        "member": torch.ones(weights.shape[1], dtype=torch.bool),
        "terms": terms,
        "parameters": torch.stack([weight, -torch.rand(entries) / 9, torch.rand(entries) / 9])[
            None
        ],
        "factors": torch.tensor([[1.0, 0.3, 2.0]]),
        "shifts": torch.tensor([[-0.2, 0.0]]).repeat(batch, 1),
        "scales": torch.tensor([[1.0, 0.5]]),
        "target": torch.where(torch.arange(batch) == 1, -1.0, 1e-7),
        "weights": weights,
        "image": (shares[:, None] @ images.double())[:, 0],
        "centres": torch.full((batch, entries), 0.2),
        "thresholds": torch.zeros(batch, 3),
        "dual_centre": torch.ones(batch, 2),
        "slopes": torch.zeros(batch, entries),
        "tuning": torch.tensor([[0.3, 1e-3]]).repeat(batch, 1),
        "steps": steps,
        "least_smoothing": 1e-9,
    }


def master_with_terms_on_host(*arguments):
    return master.solve_master_operator(*arguments[:5], arguments[5].cpu(), *arguments[6:])


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize(
    "shape", [(0, 3, 9), (1, 1, 2), (8, 9, 33), (1, 45, 601), (1, 12, LONG)], ids=str
)
def test_correct(shape, steps, device, dtype):
    arguments = correct_arguments(*shape, dtype, steps).values()
    rough = steps and shape[1] >= 24  # the kernel then multiplies a damped Hessian in float32
    tolerance = 1e-3 if dtype == torch.float32 else 1e-5 if rough else 1e-8
    assert_agree(
        master_with_terms_on_host, master.solve_master_reference, arguments, device, tolerance
    )


@pytest.mark.parametrize("kind", [3, 4, 5, 6], ids=["l2", "l1", "logistic", "entropy"])
def test_the_other_terms(kind, device):
    arguments = correct_arguments(2, 9, 33, torch.float64, 3)
    arguments["terms"][1, 0], arguments["parameters"][0, 0, 33:66] = kind, 1.0
    reference = master.solve_master_reference
    assert_agree(master_with_terms_on_host, reference, arguments.values(), device, 1e-7)


@pytest.mark.parametrize("share", [0.1, 1.0])
@pytest.mark.parametrize("shape", [(0, 2, 1, 0), (2, 1, 0, 0), (3, 35, 9, 2)], ids=str)
def test_interior_steps(shape, share, device):
    batch, n, m, p = shape
    root, slack = torch.randn(batch, n, n), 1 + torch.rand(batch, 2, n + m)
    model = root.mT @ root, torch.randn(batch, n), sparse_randn(batch, m + p, n, share=share)
    model += torch.randn(batch, 2, m), torch.zeros(batch, p), torch.zeros(batch, n + m + p)
    scales = torch.tensor([[1.0, 1, 0, 0, 0]])
    iterate = torch.zeros(batch, n), slack, 1 / slack, torch.zeros(batch, p), 0 * slack
    arguments = *model, scales, *iterate, torch.zeros(batch).long(), 1e-9, 1e-20, 1e-6, 2
    reference = interior.interior_steps_reference
    assert_agree(interior.interior_steps_operator, reference, arguments, device, 1e-8)


@pytest.mark.parametrize("index", [-(2**40), 2**40])
@pytest.mark.parametrize(
    ("operator", "make", "name"),
    [
        (dense.price, price_arguments, "held"),
        (dense.price, price_arguments, "column"),
        (dense.load_atoms, load_arguments, "held"),
        (dense.load_atoms, load_arguments, "column"),
        (master_with_terms_on_host, lambda *sizes: correct_arguments(*sizes, steps=2), "held"),
    ],
    ids=["price-held", "price-column", "load-held", "load-column", "correct-held"],
)
def test_a_wild_index_is_refused_or_spares_the_other_items(operator, make, name, index, device):
    arguments = make(3, 9, 33, torch.float64)
    held = arguments["held"]
    held[held == 0], held[0, 0] = -1, 0  # only the first item holds the damaged column
    sound = copies(arguments.values(), device)
    arguments[name].view(-1)[0] = index
    damaged = copies(arguments.values(), device)
    operator(*sound)
    try:
        operator(*damaged)
    except RuntimeError as error:
        assert f"{name} has an index out of range" in str(error)
    else:  # A CUDA kernel cannot raise; following the index would have faulted.
        written = [key in ("direction", "images", "image") for key in arguments]
        for own, other, compare in zip(damaged, sound, written, strict=True):
            assert not compare or torch.equal(own[-1], other[-1])
