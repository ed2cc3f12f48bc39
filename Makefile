PYTHON ?= python3
VENV ?= .venv
FAULTS ?= 2000
BIN = $(VENV)/bin

.PHONY: demo test quick lint bench soak dashboards

demo: $(VENV)/.runtime
	$(BIN)/ftsync demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 -ra -m "not long"

quick: $(VENV)/.dev
	$(BIN)/pytest -n 2 -q -m "not (server or slow or long)" \
	  tests/producers/capture tests/worker/plan tests/worker/sync tests/worker/indexes \
	  tests/worker/search tests/worker/text

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ONLY)

soak: soak-outbox soak-wal

soak-%: $(VENV)/.dev
	$(BIN)/python -m tests.helpers.faults --capture $* --faults $(FAULTS)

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
