PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test test-slow lint gate baseline bench constraints

run: .venv/core.installed
	$(BIN)/python run_all.py $(SUITE)

test: .venv/dev.installed
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-slow: .venv/dev.installed
	$(BIN)/python -m pytest -m slow

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

gate: .venv/core.installed
	$(BIN)/dsbbench run ci --out runs/ci
	$(BIN)/dsbbench compare results/ci runs/ci --ignore-time

baseline: .venv/core.installed
	rm -rf runs/ci
	$(BIN)/dsbbench run ci --out runs/ci
	mkdir -p results/ci
	cp runs/ci/format.json runs/ci/cells.csv runs/ci/results.csv results/ci/

bench: .venv/dev.installed
	mkdir -p runs
	$(BIN)/python -m pytest tests/perf --benchmark-json runs/bench.json $(BENCH_FLAGS)

constraints: .venv/dev.installed
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu$$//' > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/dev.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev,torch,arviz,cluster]"
	touch $@ .venv/core.installed
