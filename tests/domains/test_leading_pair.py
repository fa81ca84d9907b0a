"""Large matrices, where the leading pair is found by iteration."""

import numpy as np
import pytest
import torch

from torchlcg.domains import NuclearBall, Spectraplex, eigen

SIZE = eigen.DENSE_UP_TO + 72
SPECTRA = {
    "gap": np.r_[2, np.linspace(1, 0, SIZE - 1)],
    "even": np.linspace(1, 0, SIZE),
    "close pair": np.r_[1, 1 - 1e-8, np.linspace(0.5, 0, SIZE - 2)],
    "crowded top": 1 - np.linspace(0, 1, SIZE) ** 4,
    "rank one": np.r_[1, np.zeros(SIZE - 1)],
    "flat": np.ones(SIZE),
    "zero": np.zeros(SIZE),
}


def orthonormal(rows, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(rows, SIZE)))[0]


def check(domain, matrix, best, device):
    direction = torch.tensor(matrix, device=device)
    with torch.device("meta"):
        plain, (certified, bound) = domain.lmo(direction), domain._support(direction)
    assert best - 1e-7 <= bound.item() <= best
    for vertex in (plain, certified):
        assert (vertex * direction).sum().item() == pytest.approx(best, abs=1e-7)
        assert np.linalg.norm(vertex.cpu().numpy(), "nuc") <= 1 + 1e-9


@pytest.mark.parametrize("name", SPECTRA)
def test_nuclear_ball_on_a_known_spectrum(name, device):
    matrix = orthonormal(SIZE + 30, 0) * SPECTRA[name] @ orthonormal(SIZE, 1).T
    check(NuclearBall(1), matrix, -SPECTRA[name].max(), device)


@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize("name", SPECTRA)
def test_spectraplex_on_a_known_spectrum(name, shift, device):
    basis, values = orthonormal(SIZE, 0), shift - SPECTRA[name]
    check(Spectraplex(), basis * values @ basis.T, values.min(), device)


def test_a_clear_gap_needs_no_full_decomposition(device, monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: sizes.append(len(m)) or eigh(m))
    basis = orthonormal(SIZE, 0)
    for domain in (NuclearBall(1), Spectraplex()):
        check(domain, -basis * SPECTRA["gap"] @ basis.T, -2, device)
    assert max(sizes) <= 32


@pytest.mark.parametrize("margin", [0.0, 1e-3])
def test_the_bound_holds_when_the_iteration_misses_the_top(margin, device):
    spectrum = np.r_[np.linspace(0, 1, 599), 1.001 + margin]  # in the last panel of the factor
    matrix = torch.tensor(np.diag(spectrum), device=device)
    bound = eigen.eigenvalue_bound(matrix, matrix[-2], margin)
    assert spectrum[-1] <= bound.item() <= 1.02


def test_a_crowded_top_of_a_large_matrix_is_bounded_without_decomposing(device, monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: sizes.append(len(m)) or eigh(m))
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(600, 600)))[0]
    matrix = torch.tensor(basis * (np.linspace(0, 1, 600) ** 4 - 1) @ basis.T, device=device)
    for domain in (NuclearBall(1), Spectraplex()):
        assert -1.001 <= domain._support(matrix)[1].item() <= -1
    assert max(sizes) <= 128


def test_the_global_generator_is_left_alone(device):
    direction = torch.randn(SIZE, SIZE, device=device)
    before = torch.get_rng_state()
    NuclearBall(1).lmo(direction)
    assert torch.equal(torch.get_rng_state(), before)
