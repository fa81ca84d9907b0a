"""Doses on a CT grid, against scipy's interpolation and against plain counting."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.interpolate import RegularGridInterpolator

from tests.imrt import case_files as files
from torchlcg import imrt
from torchlcg.imrt.points import Points

CT = imrt.Grid((8, 7, 13), (1.1, 2.0, 1.7), (-6.5, 8.9, 17.0))  # reaches past the dose grid
_random = np.random.default_rng(1)
MASKS = {name: _random.random(CT.shape) < share for name, share in (("Body", 0.8), ("PTV_68", 0.2))}


def interpolated(grid, cube, ct, rim=0.0):
    axes = [grid.centres(axis) for axis in range(3)]
    places = np.stack(np.meshgrid(*map(ct.centres, range(3)), indexing="ij"), -1)
    nearest = places.clip([own[0] for own in axes], [own[-1] for own in axes])
    inside = (abs(places - nearest) <= rim * np.array(grid.spacing) + 1e-9).all(-1)
    return RegularGridInterpolator(axes, cube.astype(float))(nearest) * inside


def dose_to(doses, percent):
    return np.sort(doses)[::-1][int(np.ceil(percent * len(doses) / 100)) - 1]


@pytest.mark.parametrize("rim", [0.0, 0.5])
def test_figures_are_those_of_the_interpolated_dose(rim, device, tmp_path):
    files.small_case(ct=imrt.CtGrid(CT, MASKS, rim)).save(tmp_path / "case.npz")
    case = imrt.load_case(tmp_path / "case.npz").to(device)
    goals = ["PTV_68: D30 >= 1", "Body - PTV_68: Dmean <= 99", "Body: V20 <= 9 cc"]
    plan = imrt.make_plan(case, files.small_plan(case).apertures, goals)
    cube = interpolated(case.grid, case.grid.cube(plan.dose), CT, rim)
    body, target = MASKS.values()
    truth = (
        dose_to(cube[target], 30),
        cube[body & ~target].mean(),
        (cube[body] >= 20).sum() * 0.00374,
    )
    assert [goal.reached for goal in plan.goals] == pytest.approx(truth, rel=1e-5)
    assert plan.judged_on == "CT grid" and "CT grid" in repr(plan)
    assert plan.statistics["Body"]["D2"] == pytest.approx(dose_to(cube[body], 2), rel=1e-5)
    z, y, x = np.unravel_index((cube * (body | target)).argmax(), CT.shape)
    assert plan.hottest.position == (CT.centres(2)[x], CT.centres(1)[y], CT.centres(0)[z])


@pytest.mark.parametrize("aligned", [False, True])
def test_the_three_forms_of_the_operator_agree(aligned):
    ct = imrt.Grid(CT.shape, files.SPACING, (-7.5, 7.0, 12.0)) if aligned else CT
    points = Points(files.small_case(ct=imrt.CtGrid(ct, MASKS)), MASKS)
    matrix = torch.stack([points.doses(unit) for unit in torch.eye(60).double()], 1)
    values = torch.randn(len(matrix)).double()
    torch.testing.assert_close(points.spread(values), values @ matrix)
    np.testing.assert_allclose(
        points.operator(np.arange(len(matrix))).toarray(), matrix, atol=1e-12
    )
    assert points.volumes_of("Body").sum() == pytest.approx(MASKS["Body"].sum() * ct.cell_cc)


def test_a_plan_meets_its_goals_on_the_ct_grid(device):
    coarse, _ = imrt.phantom(size=16, beams=9)
    fine, _ = imrt.phantom(size=44, beams=1)
    layout = coarse.beamlet_beam, coarse.beamlet_row, coarse.beamlet_col
    ct = imrt.CtGrid(fine.grid, fine.structures)
    case = imrt.Case(coarse.matrix, coarse.structures, *layout, grid=coarse.grid, ct=ct).to(device)
    goals = ["Target: D95 >= 50", "Target: D10 <= 58", "Core: Dmean <= 42", "BODY: Dmax <= 62"]
    plan = imrt.optimize(case, goals, max_apertures=25, callback=lambda own: not own.violation)
    cube = interpolated(case.grid, case.grid.cube(plan.dose), fine.grid).ravel()
    target, core, body = (cube[rows] for rows in fine.structures.values())
    assert plan.status == "feasible" and dose_to(target, 95) >= 50 and dose_to(target, 10) <= 58
    assert core.mean() <= 42 and body.max() <= 62
    with pytest.warns(UserWarning, match="dose grid, not the CT"):
        case.take([0, 1])


def test_portpy_counts_ct_voxels_and_no_dose_outside_its_box(tmp_path):
    voxel_map = np.array([[[0, 0, 1, 1, -1]] * 4, [[2, 2, 2, 3, -1]] * 4, [[-1] * 5] * 4])
    dose = np.outer([10, 20, 60, 7], np.ones(15))
    masks = {name: _random.random(files.SHAPE) < 0.6 for name in ("Lung", "GTV")}
    case = imrt.load_case(files.write_portpy(tmp_path, dose, masks, voxel_map=voxel_map))
    goals = ["Lung: Dmean <= 9", "Lung - GTV: Dmean <= 9", "Lung: V15 <= 1cc", "GTV: D30 <= 1"]
    plan = imrt.make_plan(case, [imrt.Aperture(0, 1, (0, 0), (1, 0))], goals)
    cube, (lung, gtv) = np.array([10, 20, 60, 7, 0])[voxel_map], masks.values()
    truth = cube[lung].mean(), cube[lung & ~gtv].mean(), 0.03 * (cube[lung] >= 15).sum()
    assert [goal.reached for goal in plan.goals] == pytest.approx([*truth, dose_to(cube[gtv], 30)])


def test_a_structure_smaller_than_a_dose_voxel_is_kept(tmp_path):
    workspace = files.matrad_workspace()
    workspace["cst"][1, 3][0, 0] = np.array([[1.0]])
    case = imrt.load_case(files.save_mat5(tmp_path, workspace))
    assert case.ct.structures["PTV_68"].tolist() == case.structures["PTV_68"].tolist() == [0]


def test_a_file_of_pyradplan_counts_from_0(tmp_path):
    workspace = files.matrad_workspace()
    theirs = imrt.load_case(files.save_mat5(tmp_path, workspace))
    workspace["dij"]["beamNum"] -= 1
    workspace["dij"]["rayNum"] -= 1
    case = imrt.load_case(files.save_mat5(tmp_path, workspace))
    assert case.beamlet_index.equal(theirs.beamlet_index)
    assert (case.ct.rim, theirs.ct.rim) == (0.5, 0)


@pytest.mark.parametrize("scrambled", [False, True])
def test_a_file_of_pyradplan_whose_slices_are_not_square(scrambled, tmp_path):
    z, y, x = np.indices(files.SHAPE)
    cube, workspace = 1.0 + z + y + x, files.matrad_workspace()
    nz, ny, nx = files.SHAPE
    saved = cube.reshape((nz, nx, ny) if scrambled else files.SHAPE).swapaxes(1, 2)
    workspace["dij"]["physicalDose"] = scipy.sparse.csc_array(np.outer(saved, np.ones(15)))
    workspace["dij"]["beamNum"] -= 1
    workspace["dij"]["rayNum"] -= 1
    case = imrt.load_case(files.save_mat5(tmp_path, workspace))
    np.testing.assert_array_equal(case.grid.cube(case.matrix.to_dense()[:, 0]), cube)


def image(grid):
    """As much of a SimpleITK image as is read."""
    fields = {"Size": grid.shape, "Spacing": grid.spacing, "Origin": grid.origin}
    getters = {f"Get{name}": lambda own=own: own[::-1] for name, own in fields.items()}
    return SimpleNamespace(**getters, GetDirection=np.eye(3).ravel)


def test_objects_of_pyradplan():
    vois = [
        SimpleNamespace(name=name, mask=image(CT), indices_numpy=np.flatnonzero(mask))
        for name, mask in MASKS.items()
    ]
    rays = [SimpleNamespace(ray_pos_bev=(5.0 * col, 0, 5.0 * row)) for row, col in files.CELLS]
    beam = {"rays": rays, "bixel_width": 5, "couch_angle": 0, "sad": 1000}
    beam |= {"iso_center": files.ISOCENTER, "radiation_mode": "photons"}
    grid = SimpleNamespace(dimensions=(5, 4, 3), origin=files.ORIGIN[::-1], direction=np.eye(3))
    grid.resolution = dict(zip("zyx", files.SPACING, strict=True))
    dij = SimpleNamespace(
        dose_grid=grid, beam_num=np.repeat([0.0, 1, 2], 5), ray_num=[*range(5)] * 3
    )
    dij.physical_dose = SimpleNamespace(flat=[scipy.sparse.csc_array(files.DOSE.reshape(60, 15))])
    stf = SimpleNamespace(beams=[SimpleNamespace(**beam, gantry_angle=a) for a in files.ANGLES])
    objects = SimpleNamespace(cube_hu=image(CT)), SimpleNamespace(vois=vois), stf, dij
    plan = files.small_plan(imrt.from_pyradplan(*objects, fractions=5))
    direct = files.small_plan(files.small_case(ct=imrt.CtGrid(CT, MASKS, 0.5)))
    assert plan.goals == direct.goals and plan.delivery["fractions"] == 5
    with pytest.raises(TypeError, match="ct must be pyRadPlan's"):
        imrt.from_pyradplan(*objects[::-1])
    stf.beams[1].radiation_mode = "protons"
    with pytest.raises(ValueError, match="need photons"):
        imrt.from_pyradplan(*objects)


def test_the_real_file_of_pyradplan(data):
    case = imrt.load_case(data / "imrt/pyradplan/tg119_coarse.mat")
    assert {name: len(own) for name, own in case.ct.structures.items()} == {
        "Core": 1320,
        "OuterTarget": 7458,
        "BODY": 601736,
    }
    cells = np.unravel_index(case.ct.structures["OuterTarget"], case.ct.grid.shape)
    centre = [case.ct.grid.centres(axis)[cells[axis]].mean() for axis in (2, 1, 0)]
    assert centre == pytest.approx(case.isocenter) and case.fractions == 25


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: imrt.CtGrid(CT, {"A": np.ones((2, 2), bool)}), "has shape"),
        (lambda: imrt.CtGrid(CT, {"A": [9999]}), "out of the range"),
        (lambda: files.small_case(ct=imrt.CtGrid(CT, {"A": [0]})), "same structures"),
        (lambda: files.small_case(beamlet_size=0), "positive"),
        (lambda: files.small_case(beamlet_centres=[1, 2, 3]), "shape"),
        (lambda: files.small_case(frame_of_reference="a\\b"), "UID"),
    ],
)
def test_bad_geometry_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
