# `make demo` and `make test` do all the set-up they need; see tools/setup.sh.
VENV ?= .venv
PYTHON ?= python3
BIN = $(VENV)/bin
# cython-lint runs pycodestyle by name.
lint: export PATH := $(abspath $(BIN)):$(PATH)

# The packages of an extra, without building sparseopt again.
install_extra = $(BIN)/python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb")); \
	print(*project["project"]["optional-dependencies"]["$(1)"], sep="\n")' | \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r /dev/stdin

.DEFAULT_GOAL := demo
.PHONY: demo test lint perf pictures test-bounds test-install setup build clean

demo: build
	$(BIN)/python -m sparseopt demo

# Idle threads that spin would slow the other test processes.
test: build
	OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -q -n auto --maxprocesses 4

setup: $(VENV)/.ready

$(VENV)/.ready: pyproject.toml tools/setup.sh
	PYTHON=$(PYTHON) bash tools/setup.sh $(VENV)
	touch $@

# Compiles only what has changed.
build: setup
	$(BIN)/python setup.py --quiet build_ext --inplace

lint: setup
	$(call install_extra,lint)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint cython_ext/*.pyx cython_ext/*.pxd
	$(BIN)/mypy

perf: build
	$(call install_extra,perf)
	$(BIN)/python -m perf $(PERF_OPTIONS)

pictures: build
	cd docs && sed -n '/^```python/,/^```$$/{/^```/!p}' examples.md | $(abspath $(BIN))/python -

test-bounds: setup
	bash tools/test_bounds.sh $(VENV)

test-install: setup
	bash tools/test_install.sh $(VENV)

clean:
	rm -rf build dist *.egg-info sparseopt/_ext/*.so
