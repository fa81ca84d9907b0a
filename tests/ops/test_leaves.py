import itertools

import pytest
import torch

from torchlcg.ops import leaves
from torchlcg.ops.leaves import anneal_leaves


def random_model(beam, rows=2, width=4, gap=True):
    """Least squares to a random dose, from closed leaves. Whole numbers keep every sum exact."""
    cells = torch.arange((max(beam) + 1) * rows * width).reshape(-1, rows, width)
    if gap:
        cells[0, 0, 1] = -1
    matrix = torch.randint(0, 3, (12, cells.numel())).float()
    gradient = -matrix.T @ torch.randint(5, 15, (12,)).float()
    closed = torch.zeros(len(beam), rows, dtype=torch.int64)
    weights = torch.arange(1, len(beam) + 1).double()
    return matrix.T @ matrix, gradient, cells, torch.tensor(beam), closed, closed.clone(), weights


def value(model, left, right, weights):
    gram, gradient, cells, beam = model[:4]
    fluence = torch.zeros(len(gram), dtype=torch.float64)
    for a, row in itertools.product(range(len(beam)), range(cells.shape[1])):
        opened = cells[beam[a], row, left[a][row] : right[a][row]]
        assert (opened >= 0).all()
        fluence[opened] += weights[a]
    return (gradient.double() @ fluence + fluence @ gram.double() @ fluence / 2).item()


@pytest.mark.parametrize(("temperature", "reweigh"), [(0.0, False), (20.0, False), (5.0, True)])
def test_the_kernel_makes_the_moves_of_its_reference(temperature, reweigh):
    arguments = *random_model([0, 0, 1, 0], rows=3), temperature, 8, reweigh, 7
    found, expected = anneal_leaves(*arguments), leaves.anneal_leaves_reference(*arguments)
    assert (found[1] > found[0]).any()
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_the_best_of_a_few_coolings_is_the_optimum_of_brute_force():
    model = random_model([0, 0], rows=1, width=5)
    openings = [(0, 0), (0, 1), *itertools.combinations(range(2, 6), 2)]
    optimum = min(
        value(model, [[a[0]], [b[0]]], [[a[1]], [b[1]]], model[6])
        for a, b in itertools.product(openings, repeat=2)
    )
    found = []
    for seed in range(5):
        left, right = model[4:6]
        for temperature in (300.0, 100.0, 30.0, 10.0, 0.0):
            state = *model[:4], left, right, model[6]
            change = value(model, left, right, model[6])
            opened = torch.zeros(5)
            for a in range(2):
                opened[left[a, 0] : right[a, 0]] += model[6][a]
            gradient = model[1] + model[0] @ opened
            left, right, _ = anneal_leaves(
                model[0], gradient, *state[2:], temperature, 60, False, seed
            )
        found.append(value(model, left, right, model[6]))
        assert found[-1] <= change  # with no heat, nothing rises
    assert min(found) == optimum


def test_intensities_reach_the_least_squares_value():
    gram, gradient, cells, beam, left, right, weights = random_model([0], gap=False)
    frozen = torch.full_like(cells, -1)
    frozen[0, 0, 0], right[0, 0] = 0, 1
    slope = gradient + gram[0] * weights.item()
    *_, found = anneal_leaves(gram, slope, frozen, beam, left, right, weights, 0.0, 4, True, 0)
    assert found.item() == pytest.approx(-gradient[0].item() / gram[0, 0].item(), rel=1e-5)


@pytest.mark.skipif(
    not torch._C._dispatch_has_kernel_for_dispatch_key("torchlcg::anneal_leaves", "CPU"),
    reason="no kernels",
)
@pytest.mark.parametrize("place", [2, 3, 5], ids=["cells", "beam", "right"])
def test_an_index_out_of_range_is_refused(place):
    model = random_model([0, 1])
    model[place].view(-1)[0] = 99
    with pytest.raises(RuntimeError, match="out of range"):
        anneal_leaves(*model, 0.0, 1, False, 0)


def test_opcheck():
    torch.library.opcheck(leaves.anneal_leaves, (*random_model([0, 1, 1]), 1.0, 3, True, 0))
