"""Whatever is wrong with a file, the user gets one line that names it."""

import io
import os
import random
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest

from tests.imrt import case_files as files
from torchlcg import imrt

each_layout = pytest.mark.parametrize("write", files.WRITERS.values(), ids=files.WRITERS)
ROUNDS = int(os.environ.get("TORCHLCG_FUZZ_ROUNDS", 60))


def refusal(path, load=imrt.load_case):
    with pytest.raises(ValueError) as caught:
        load(path)
    text = str(caught.value)
    assert text.startswith(str(path)) and "\n" not in text
    return text.removeprefix(str(path))


def cheap_refusal(path):
    tracemalloc.start()
    try:
        text = refusal(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
    return text


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@each_layout
@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (-0.5, "negative"), (np.inf, "infinite")]
)
def test_impossible_dose(write, value, word, tmp_path):
    dose = files.DOSE.copy()
    dose[1, 2, 3, 7] = value
    text = refusal(write(tmp_path, dose=dose))
    assert f"{word} dose at voxel" in text and text.endswith("beamlet 7")


@each_layout
@pytest.mark.parametrize("shift", [-3, 3])
def test_index_out_of_range(write, shift, tmp_path):
    assert "out of the range" in refusal(write(tmp_path, shift=shift))


@each_layout
def test_empty_structure(write, tmp_path):
    path = write(tmp_path, masks={"PTV": np.zeros(files.SHAPE, bool)})
    assert "structure 'PTV' is empty" in refusal(path)


@each_layout
def test_every_truncated_file_is_refused(write, tmp_path):
    path = write(tmp_path)
    for file in files_in(tmp_path):
        whole = file.read_bytes()
        for share in (0, 0.1, 0.5, 0.9):
            file.write_bytes(whole[: int(share * len(whole))])
            text = refusal(path)
            assert file == path or file.name in text
        file.write_bytes(whole)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"indptr": None}, "no array 'indptr'"),
        ({"indptr": np.arange(61)[::-1]}, "index pointers"),
        ({"data": np.ones(3)}, "index pointers"),
        ({"structure_Body": [60]}, "'Body' has index 60"),
        ({"structure_names": np.array([{"a": 1}], object)}, "pickled"),
        ({"format": "coo"}, "'coo'"),
        ({"case_version": 3}, "upgrade torchlcg"),
        ({"grid_shape_zyx": (3, 4, 6)}, "does not fit"),
        ({"beamlet_row": np.zeros(14)}, "beamlet_row has 14 values"),
    ],
)
def test_inconsistent_npz(changes, words, tmp_path):
    assert words in refusal(files.write_npz(tmp_path, **changes))


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({"shape": (10**9, 15)}, "voxels"),
        ({"shape": (60, 10**9)}, "beamlets"),
        ({"grid_shape_zyx": (2000, 2000, 2000)}, "voxels"),
        ({"beamlet_row": np.arange(15) * 10**7}, "leaf rows"),
        ({"beamlet_beam": np.arange(15) * 10**7, "gantry_angles_deg": None}, "beams"),
    ],
)
def test_npz_sizes_over_the_limits(changes, kind, tmp_path):
    assert f"{kind}; the limit is" in cheap_refusal(files.write_npz(tmp_path, **changes))


@pytest.mark.parametrize(("count", "words"), [(10**11, "the limit is"), (10**9, "truncated")])
def test_npz_array_that_declares_more_than_it_holds(count, words, tmp_path):
    path, header = files.write_npz(tmp_path, data=None), io.BytesIO()
    fields = {"descr": "<f4", "fortran_order": False, "shape": (count,)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("data.npy", header.getvalue())
    assert words in cheap_refusal(path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ((60, 15), (2**30, 15), "voxels; the limit is"),
        ((60, 15), (60, 2**30), "beamlets; the limit is"),
        ((2, 6), (2**15, 2**15), "truncated"),  # the cell array cst
    ],
)
def test_mat5_sizes_over_the_limits(old, new, words, tmp_path):
    path = files.WRITERS["matrad5"](tmp_path)
    old, new = (struct.pack("<4i", 5, 8, *shape) for shape in (old, new))
    path.write_bytes(path.read_bytes().replace(old, new))
    assert words in cheap_refusal(path)


@pytest.mark.parametrize(
    ("layout", "file", "key", "shape", "words"),
    [
        ("matrad73", "case.mat", "dij/doseGrid/x", (10**10, 1), "the limit is"),
        ("matrad73", "case.mat", "dij/doseGrid/x", (10**8, 1), "truncated"),
        ("matrad73", "case.mat", "dij/beamNum", (10**8, 1), "beamlets; the limit is"),
        ("portpy", "OptimizationVoxels_Data.h5", "ct_to_dose_voxel_map", (999,) * 3, "the limit"),
        ("portpy", "Beams/Beam_5_Data.h5", "inf_matrix_sparse", (10**10, 3), "the limit is"),
        ("portpy", "Beams/Beam_5_Data.h5", "inf_matrix_sparse", (10**8, 3), "truncated"),
    ],
)
def test_hdf5_sizes_over_the_limits(layout, file, key, shape, words, tmp_path):
    path = files.WRITERS[layout](tmp_path)
    with h5py.File(tmp_path / file, "a") as store:
        del store[key]
        store.create_dataset(key, shape, "f8", chunks=True)
    assert words in cheap_refusal(path)


def test_cort_grid_over_the_limit(tmp_path):
    info = files.write_cort(tmp_path) / "CTVOXEL_INFO.txt"
    info.write_text(info.read_text().replace("= 5\n", "= 500000000\n"))
    assert "voxels; the limit is" in cheap_refusal(tmp_path)


def damaged(whole, chance):
    data = bytearray(whole)
    for _ in range(chance.choice([1, 1, 2, 8])):
        place = chance.randrange(len(data))
        word = chance.choice([b"\0", b"\xff" * 4, b"\xff\xff\xff\x7f", b"9", chance.randbytes(1)])
        data[place : place + chance.choice([len(word)] * 8 + [0, 9])] = word
    return bytes(data)


def assert_clear(error):
    text = str(error)
    assert text.isprintable() and len(text) < 900, text


@each_layout
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fuzzed_files_give_a_sound_case_or_a_clear_error(write, tmp_path):
    path, chance, refused = write(tmp_path), random.Random(0), 0
    for _ in range(ROUNDS):
        file = chance.choice(files_in(tmp_path))
        whole = file.read_bytes()
        file.write_bytes(damaged(whole, chance))
        try:
            case = imrt.load_case(path)
        except (ValueError, FileNotFoundError) as error:
            assert_clear(error)
            refused += 1
        else:
            assert case.matrix.values().isfinite().all() and (case.matrix.values() >= 0).all()
            assert (case.matrix.col_indices() < case.num_beamlets).all()
            assert all(0 <= r[0] <= r[-1] < case.num_voxels for r in case.structures.values())
        file.write_bytes(whole)
    assert refused > ROUNDS / 20


def test_fuzzed_npz_arrays_give_a_usable_case_or_a_clear_error(tmp_path):
    """A zip file's checksums stop most damaged bytes early, so this damages the arrays instead."""
    with np.load(files.write_npz(tmp_path)) as raw:
        arrays = dict(raw)
    odd = [None, [], 0, -1, 2**40, np.nan, "text", ["a", "b"], np.ones((2, 2)), 1j, True]
    for key, whole in arrays.items():
        for value in [*odd, whole.ravel()[:-1], whole.ravel()[::-1], whole[None]]:
            try:
                case = imrt.load_case(files.write_npz(tmp_path, **{key: value}))
            except ValueError as error:
                assert_clear(error)
                assert "damaged (" not in str(error), "a Python error stands in for the cause"
            else:
                assert imrt.make_plan(case, [], ["Body: Dmax <= 1"]).status == "feasible"


def test_fuzzed_plan_files_load_unchanged_or_give_a_clear_error(tmp_path):
    path, plan, chance = (
        tmp_path / "plan.npz",
        files.small_plan(files.small_case()),
        random.Random(0),
    )
    plan.save(path)
    whole = path.read_bytes()
    for _ in range(ROUNDS):
        path.write_bytes(damaged(whole, chance))
        try:
            loaded = imrt.Plan.load(path)
        except ValueError as error:
            assert_clear(error)
        else:
            assert loaded.to_dict() == plan.to_dict() and loaded.dose.equal(plan.dose)
    path.write_bytes(whole[:-30])
    assert "truncated" in refusal(path, imrt.Plan.load)
