"""Runs other tests in a process whose kernels are the CUDA sources, emulated on the CPU."""

import re
import shutil
import signal
import sys

import pytest

from tests.cuda.build import ROOT, build_emulated, run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        sys.platform != "linux" or not shutil.which("g++"), reason="needs Linux and g++"
    ),
]

BARRIERS = [
    f"{path.name}:{number}"
    for path in sorted(ROOT.glob("csrc/cuda/*"))
    for number, line in enumerate(path.read_text().splitlines(), 1)
    if "__syncthreads()" in line or ".sync()" in line
]
PYTEST = "-m", "pytest", "-qx", "-p", "no:cacheprovider"

# Forks, so as to import torch only once. A run that hangs is ended by its alarm.
WITHOUT_EACH_BARRIER = """
import os, signal, sys, pytest, torch._inductor.config
for barrier in sys.argv[1].split():
    os.environ["EMULATION_REMOVED_BARRIER"] = barrier
    if os.fork() == 0:
        signal.alarm(300)
        os._exit(pytest.main(sys.argv[2:]))
    print(f"\\nwithout {barrier}: {os.waitstatus_to_exitcode(os.wait()[1])}", flush=True)
"""


@pytest.fixture(scope="module")
def emulate(tmp_path_factory):
    library = build_emulated(tmp_path_factory.mktemp("emulation"))

    def run_python(*arguments):
        hidden = {"TORCHLCG_DATA": "", "CUDA_VISIBLE_DEVICES": ""}
        return run([sys.executable, *arguments], TORCHLCG_KERNELS=str(library), **hidden)

    return run_python


def assert_all_ran(output):
    summary = output.splitlines()[-1]
    assert " passed" in summary and "skipped" not in summary


def test_kernels_match_their_references(emulate):
    assert re.search(
        r"^\d+ passed in", emulate(*PYTEST, "tests/cuda/test_kernels.py"), re.MULTILINE
    )


def test_dose_operators_pass_their_own_tests(emulate):
    files = "tests/ops/test_dose.py", "tests/ops/test_aperture.py"
    files += ("tests/cuda/test_planning_kernels.py",)
    assert_all_ran(emulate(*PYTEST, *files, "-k", "not (opcheck or threaded or real_matrix)"))


def test_whole_solves_and_a_plan_succeed(emulate):
    assert_all_ran(emulate(*PYTEST, "tests/cuda/test_solves.py"))


def test_removing_any_barrier_fails_a_test(emulate):
    selection = "tests/cuda/test_kernels.py", "--tb=no", "-k", "(newton or correct) and float64"
    output = emulate("-c", WITHOUT_EACH_BARRIER, " ".join(BARRIERS), *PYTEST[2:], *selection)
    statuses = dict(re.findall(r"^without (\S+): (\S+)$", output, re.MULTILINE))
    assert BARRIERS and list(statuses) == BARRIERS
    failed_or_crashed = str(pytest.ExitCode.TESTS_FAILED.value), str(-signal.SIGSEGV)
    assert [barrier for barrier in BARRIERS if statuses[barrier] not in failed_or_crashed] == []
