PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
# By file, as the tests of one share their servers, and in tests/conftest.py's order. ARGS='-n 0' runs them in one process.
SPREAD := --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: run cluster test lowest lint bench

run: .venv/.run
	$(BIN)/sketchls serve $(ARGS)

cluster: export SKETCHLS_SOURCE_ROOT ?= data/sources
cluster: .venv/.dask
	case "$$SKETCHLS_SOURCE_ROOT" in *://*) ;; *) mkdir -p "$$SKETCHLS_SOURCE_ROOT";; esac
	exec $(BIN)/python -m app.server.local_cluster $(ARGS)

test: .venv/.dev
	$(BIN)/pytest $(SPREAD) $(ARGS)

# The tests again, on the oldest version of each dependency that pyproject.toml allows.
lowest: export NUMBA_CACHE_DIR := $(abspath $(LOWEST))/kernels
lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest $(SPREAD) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The two variables would hold OpenBLAS to an older, slower kernel.
bench: .venv/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.overview $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dask: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dask]'
	touch $@ .venv/.run

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.run .venv/.dask

.venv/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	touch $@ .venv/.run .venv/.dask .venv/.dev

# The floors are fixed first, so that no test tool can raise one unnoticed.
$(LOWEST)/.installed: pyproject.toml | .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --only-binary :all: --extra dask \
		--output-file $(LOWEST)/floors.txt pyproject.toml
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/floors.txt --editable '.[dev]'
	touch $@
