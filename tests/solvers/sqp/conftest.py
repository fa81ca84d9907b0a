import pytest
import torch


@pytest.fixture(autouse=True)
def _no_default_device():
    """Exposes any tensor that is made without its device."""
    with torch.device("meta"):
        yield
