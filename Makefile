PYTHON ?= python3
BIN := .venv/bin

.PHONY: run cluster test lint bench

run: .venv/.run
	$(BIN)/sketchls serve $(ARGS)

cluster: export SKETCHLS_SOURCE_ROOT ?= data/sources
cluster: .venv/.dask
	mkdir -p "$$SKETCHLS_SOURCE_ROOT"
	exec $(BIN)/python -m app.server.local_cluster $(ARGS)

test: .venv/.dev
	$(BIN)/pytest $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The two variables would hold OpenBLAS to an older, slower kernel.
bench: .venv/.dev
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.speed $(ARGS)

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
