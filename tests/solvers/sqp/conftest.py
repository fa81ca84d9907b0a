import sys
from pathlib import Path

import pytest
import torch

sys.path.insert(0, str(Path(__file__).parent))  # for hock_schittkowski


@pytest.fixture(autouse=True)
def _no_default_device():
    """Exposes any tensor that is made without its device."""
    with torch.device("meta"):
        yield


@pytest.fixture
def normal(device):
    generator = torch.Generator("cpu").manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(device)

    return draw


@pytest.fixture
def vector(device):
    return lambda *entries, dtype=torch.float64: torch.tensor(entries, dtype=dtype, device=device)
