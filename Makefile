# make demo [FILE=prices.csv]   solve a generated market, or your own file
# make test                     run the quick tests
# make test-slow                run the others
# make test-oldest              run the quick ones under the oldest Python and torch, from conda-forge
# make lint                     run ruff and mypy
# make docs                     build the manual in build/site
# make bench                    print the portfolio benchmarks beside other solvers
# Each first sets up what it needs in .venv. VENV= may name an environment of your own, whose torch
# is then kept.

PYTHON ?= python3
VENV ?= .venv
CONDA ?= micromamba
OLDEST ?= .venv-oldest
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

BUILD_INPUTS := setup.py pyproject.toml $(wildcard csrc/*/*)
# Without isolation, so that the build uses the torch below instead of downloading another.
INSTALL := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow test-oldest lint docs bench clean

demo: $(VENV)/.package
	@"$(BIN)/python" -m torchlcg $(if $(FILE),portfolio "$(FILE)",demo) $(ARGS)

# The workers share the cores, so their idle threads must sleep rather than spin.
PYTEST := OMP_WAIT_POLICY=passive "$(BIN)/python" -m pytest -q -n auto --maxprocesses 4 --dist loadfile

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

# nvcc takes as long as the rest together, so it runs beside them, not in a worker's queue.
NVCC_TESTS := tests/cuda/test_nvcc.py
test-slow: $(VENV)/.test
	"$(BIN)/python" -m pytest -q -p no:cacheprovider $(NVCC_TESTS) & nvcc=$$!; \
	$(PYTEST) -m slow --no-loadscope-reorder --ignore $(NVCC_TESTS) $(ARGS); rest=$$?; \
	wait $$nvcc && exit $$rest

test-oldest: $(OLDEST)/conda-meta
	$(MAKE) test VENV="$(OLDEST)"

lint: $(VENV)/.test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

docs: $(VENV)/.docs
	"$(BIN)/mkdocs" build

bench: $(VENV)/.bench
	"$(BIN)/python" -m benchmarks.portfolio $(ARGS)

clean:
	rm -rf build *.egg-info torchlcg/ops/*.so $(VENV)/.package $(VENV)/.test $(VENV)/.bench

$(OLDEST)/conda-meta:
	$(CONDA) create --yes --prefix "$(abspath $(OLDEST))" -c conda-forge python=3.10 pytorch-cpu=2.10 pip

$(VENV)/.torch:
	test -x "$(BIN)/pip" || $(PYTHON) -m venv "$(VENV)"
	$(INSTALL) "setuptools>=77" ninja numpy
	"$(BIN)/python" -c "import torch" 2> /dev/null || $(INSTALL) torch==2.13.0
	@touch $@

$(VENV)/.package: $(VENV)/.torch $(BUILD_INPUTS)
	@echo "Compiling the kernels, which takes a minute or two."
	$(INSTALL) --no-build-isolation --editable .
	@touch $@

$(VENV)/.test: $(VENV)/.torch $(BUILD_INPUTS)
	$(INSTALL) --no-build-isolation --editable ".[test,lint]"
	@touch $(VENV)/.package $@

$(VENV)/.bench: $(VENV)/.torch $(BUILD_INPUTS)
	$(INSTALL) --no-build-isolation --editable ".[bench]"
	@touch $(VENV)/.package $@

$(VENV)/.docs: $(VENV)/.torch $(BUILD_INPUTS)
	$(INSTALL) "mkdocs>=1.6,<2" "mkdocstrings[python]>=1"
	@touch $@
