PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench soak dashboards

demo: $(VENV)/.runtime
	$(BIN)/ftsync demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 -ra

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.dev
	$(BIN)/python -m tests.benchmarks $(ONLY)

soak: $(VENV)/.dev
	$(BIN)/python -m tests.faults --faults 500

dashboards: $(VENV)/.dev
	$(BIN)/python dashboards/generate.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime
