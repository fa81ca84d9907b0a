"""The derivative that comes with a projection, against finite differences."""

import math

import pytest
import torch

from torchlcg.domains import Birkhoff, GroupL1Ball, NuclearBall, Product, Simplex, Spectraplex
from torchlcg.domains.jacobians import factors, linearised

SETS = {
    "wide": (NuclearBall(4), (4, 7)),
    "tall": (NuclearBall(4), (7, 4)),
    "full rank": (NuclearBall(7), (4, 7)),
    "inside": (NuclearBall(100), (5, 5)),
    "spectraplex": (Spectraplex(), (6, 6)),
    "birkhoff": (Birkhoff(), (6, 6)),
    "groups": (GroupL1Ball(1, [0, 0, 1, 1, 2, 2]), (6,)),
    "product": (Product((Simplex(), 4), (Product((NuclearBall(2), (3, 3))), 9)), (13,)),
}


@pytest.mark.parametrize("scale", [0.3, 1.0])
@pytest.mark.parametrize("name", SETS)
def test_the_jacobian_matches_differences(name, scale, device):
    torch.manual_seed(0)
    domain, shape = SETS[name]
    point, *moves = scale * torch.randn(6, math.prod(shape), dtype=torch.float64).to(device)
    moves = torch.stack(moves)

    def project(flat):
        return domain._project(flat.view(shape)).flatten()

    slopes = [(project(point + 1e-6 * own) - project(point - 1e-6 * own)) / 2e-6 for own in moves]
    nearest, gram = linearised(factors(domain, shape), point)
    torch.testing.assert_close(nearest, project(point))
    torch.testing.assert_close(gram(moves), torch.stack(slopes) @ moves.T, atol=1e-5, rtol=1e-5)
