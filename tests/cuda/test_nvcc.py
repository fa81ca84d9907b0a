"""Builds the CUDA library as an install does. None of this needs a GPU."""

import re
import shutil
import sys

import pytest

from tests.cuda.build import ARCHITECTURES, ROOT, build_with_nvcc, run, usage_by_kernel

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("nvcc"), reason="there is no nvcc"),
]

LIST_OPERATORS_WITHOUT_CUDA = """
import importlib, pkgutil, sys, torch, torchlcg.ops
for module in pkgutil.iter_modules(torchlcg.ops.__path__):
    if not module.name.startswith("_"):
        importlib.import_module(f"torchlcg.ops.{module.name}")
torch.ops.load_library(sys.argv[1])
has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
names = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("torchlcg::")]
print(*sorted(name for name in names if not has_kernel(name, "CUDA")))
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return build_with_nvcc(tmp_path_factory.mktemp("nvcc"))


def test_every_kernel_compiles_without_spills(built):
    sources = "".join(path.read_text() for path in ROOT.glob("csrc/cuda/*"))
    kernels = re.findall(r"__global__ void __launch_bounds__\(.*\)\s+(\w+)_kernel\(", sources)
    assert len(kernels) == sources.count("__global__")
    usage = usage_by_kernel(built[1])
    compiled = {(name.split()[0], architecture) for name, architecture in usage}
    assert compiled == {(name, architecture) for name in kernels for architecture in ARCHITECTURES}
    assert all(own.registers > 0 for own in usage.values())
    assert {kernel: own for kernel, own in usage.items() if own.spilled_bytes} == {}


def test_the_library_loads_and_serves_all_but_packing(built):
    runtime = re.search(r"-L(\S+/lib64)", built[1]).group(1)
    command = [sys.executable, "-c", LIST_OPERATORS_WITHOUT_CUDA, built[0]]
    output = run(command, TORCHLCG_KERNELS="0", LD_LIBRARY_PATH=runtime, LD_BIND_NOW="1")
    missing = output.splitlines()[-1].replace("torchlcg::", "").split()
    assert missing == ["dose_flip", "dose_pack"]
