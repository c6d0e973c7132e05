PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
EXTRAS ?= dev,torch,arviz,pymc,cluster
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
LOWEST ?= .venv/lowest
NEWEST ?= .venv/newest

.PHONY: run test test-slow test-lowest test-newest env-lowest env-newest
.PHONY: lint gate baseline board bench constraints

run: .venv/core.installed
	$(BIN)/python run_all.py $(SUITE)

test: .venv/dev.installed
	$(BIN)/python $(PYTEST)

test-slow: .venv/dev.installed
	$(BIN)/python -m pytest -m slow

test-lowest: env-lowest
	$(LOWEST)/bin/python $(PYTEST)

test-newest: env-newest
	$(NEWEST)/bin/python $(PYTEST)

# Each "name>=version" in pyproject.toml becomes a pin. Indirect dependencies take their newest.
env-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/pins.txt --editable ".[$(EXTRAS)]"

env-newest:
	$(PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --editable ".[$(EXTRAS)]" $(PINS)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

gate: .venv/core.installed
	$(BIN)/dsbbench run ci --out runs/ci
	$(BIN)/dsbbench compare results/ci runs/ci --ignore-time

baseline: .venv/core.installed
	rm -rf results/ci
	$(BIN)/dsbbench run ci --out results/ci

board: .venv/core.installed
	$(BIN)/dsbbench report results/standard
	$(BIN)/python scripts/measure_hardness.py results/standard
	$(BIN)/python scripts/write_readme_figures.py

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
	$(INSTALL) ".[$(EXTRAS)]"
	touch $@ .venv/core.installed
