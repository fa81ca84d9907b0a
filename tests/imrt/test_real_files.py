import shutil

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchlcg import imrt


def centroid(case, name):
    """In mm, as (x, y, z)."""
    inside = np.zeros(case.num_voxels, bool)
    inside[case.structures[name].numpy()] = True
    cells = np.argwhere(case.grid.cube(inside)).mean(axis=0)
    return (case.grid.origin + cells * case.grid.spacing)[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["prostate", "tg119", "tg119_fine"])
def test_npz_doses_equal_scipy_on_the_raw_arrays(data, name):
    path = data / "imrt" / f"{name}.npz"
    case = imrt.load_case(path)
    with np.load(path) as raw:
        parts = raw["data"], raw["indices"], raw["indptr"]
        matrix = scipy.sparse.csr_array(parts, shape=tuple(raw["shape"]))
        beam, row, col = (raw[f"beamlet_{key}"] for key in ("beam", "row", "col"))
        assert case.leaf_rows == tuple(raw["beam_grid_rows_cols"][:, 0])
        assert case.body_one_in == raw["body_one_in"]
        for structure in raw["structure_names"]:
            np.testing.assert_array_equal(case.structures[structure], raw[f"structure_{structure}"])
    left = [4 * (3 <= leaf < 7) for leaf in range(case.leaf_rows[2])]
    aperture = imrt.Aperture(2, 7.0, left, [2 * edge for edge in left])
    plan = imrt.make_plan(case, [aperture], ["body: dmax <= 60"])
    opened = (beam == 2) & (row >= 3) & (row < 7) & (col >= 4) & (col < 8)
    assert opened.sum() == 16
    np.testing.assert_allclose(plan.dose, matrix @ np.float32(7 * opened), rtol=1e-5)


def test_matrad(data):
    path = data / "imrt/matrad/photons_testData.mat"
    case = imrt.load_case(path)
    raw = scipy.io.loadmat(path, simplify_cells=True)
    np.testing.assert_allclose(case.matrix.to_dense(), raw["dij"]["physicalDose"].toarray(), 1e-6)
    for row in raw["cst"]:
        assert case.structures[row[1]].tolist() == sorted(row[3].astype(int) - 1)
    assert (case.beamlet_index >= 0).tolist() == 2 * [[[1, 0, 1], [0, 1, 0], [1, 0, 1]]]
    assert case.gantry_angles == (0, 180)
    np.testing.assert_allclose(centroid(case, "Target"), case.isocenter)


def test_cort_geometry(data, tmp_path):
    """The folder has no dose matrices, so these are made up."""
    source = data / "imrt/cort/TG119"
    with pytest.raises(ValueError, match="no dose matrices"):
        imrt.load_case(source)
    for path in source.iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    for path in source.glob("*_BEAMINFO.mat"):
        count = int(scipy.io.loadmat(path)["numBeamlets"].item())
        block = scipy.sparse.eye_array(167 * 167 * 129, count, format="csc")
        scipy.io.savemat(tmp_path / path.name.replace("BEAMINFO", "D"), {"D": block})
    case = imrt.load_case(tmp_path)
    assert (case.num_beamlets, case.gantry_angles) == (418, (0, 72, 144, 216, 288))
    assert len(set(case.leaf_rows)) == 1
    np.testing.assert_allclose(centroid(case, "OuterTarget"), case.isocenter, atol=0.01)
    # The same phantom from another source: the core lies behind the target in both.
    other = imrt.load_case(data / "imrt/tg119_fine.npz")
    np.testing.assert_allclose(centroid(case, "Core"), centroid(other, "Core"), atol=3)


def test_cort_matrices(data, tmp_path):
    """The one-column matrices come without their beamlets' places, so these are made up."""
    for path in (data / "imrt/cort/fragments").iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    with pytest.raises(FileNotFoundError, match="Gantry17_Couch0_BEAMINFO.mat"):
        imrt.load_case(tmp_path)
    for angle in (17, 353):
        scipy.io.savemat(tmp_path / f"Gantry{angle}_Couch0_BEAMINFO.mat", {"x": 0.5, "y": 0.5})
    case = imrt.load_case(tmp_path)
    assert (case.grid.shape, case.gantry_angles) == ((90, 184, 184), (17, 353))
    raw = scipy.io.loadmat(tmp_path / "Gantry353_Couch0_D.mat")["D"].toarray().ravel()
    np.testing.assert_allclose(case.matrix @ torch.tensor([0.0, 1.0], device="cpu"), raw, 1e-6)
