# make demo [FILE=prices.csv]   solve a generated market, or your own file
# make test                     run the tests
# make test-oldest              run them under the oldest Python and torch, from conda-forge
# make lint                     run ruff and mypy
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

.PHONY: demo test test-oldest lint bench clean

demo: $(VENV)/.package
	@"$(BIN)/python" -m torchlcg $(if $(FILE),portfolio "$(FILE)",demo) $(ARGS)

# The workers share the cores, so their idle threads must sleep rather than spin.
test: $(VENV)/.test
	OMP_WAIT_POLICY=passive "$(BIN)/python" -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(ARGS)

test-oldest: $(OLDEST)/conda-meta
	$(MAKE) test VENV="$(OLDEST)"

lint: $(VENV)/.test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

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
