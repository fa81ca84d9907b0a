import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torchlcg.ops.library import KERNELS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def needs_kernels(device):
    if device.type not in KERNELS:
        pytest.skip(f"the {device.type} kernels are not built")


@pytest.fixture(scope="session")
def data():
    """The folder of real data."""
    if not os.environ.get("TORCHLCG_DATA"):
        pytest.skip("TORCHLCG_DATA does not name the folder of real data")
    return Path(os.environ["TORCHLCG_DATA"])


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def normal(device):
    generator = torch.Generator("cpu").manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(device)

    return draw


@pytest.fixture
def vector(device):
    return lambda *entries, dtype=torch.float64: torch.tensor(entries, dtype=dtype, device=device)
