PYTHON ?= python3
VENV ?= .venv
FAULTS ?= 2000
BIN = $(VENV)/bin

.PHONY: demo demo-d1 test quick lint lint-js bench soak dashboards js-data

demo: $(VENV)/.runtime
	$(BIN)/ftsync demo

demo-d1: $(VENV)/.runtime node_modules
	FTSYNC="$(abspath $(BIN))/ftsync" node examples/d1/run.js $(if $(KEEP),--keep-running)

# More workers than a small machine has cores, because many tests wait on a server or the disk.
test: $(VENV)/.dev
	$(BIN)/pytest -n 4 -ra -m "not long"

quick: $(VENV)/.dev
	$(BIN)/pytest -n 2 -q -m "not (server or slow or long)" \
	  tests/producers/capture tests/worker/plan tests/worker/sync tests/worker/indexes tests/worker/kinds \
	  tests/worker/search tests/worker/text

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

lint-js: node_modules
	node_modules/.bin/biome ci --error-on-warnings
	node_modules/.bin/tsc

bench: $(VENV)/.dev node_modules
	$(BIN)/python -m benchmarks $(ONLY)

soak: soak-wal soak-outbox soak-control

soak-control: $(VENV)/.dev
	$(BIN)/python -m tests.helpers.control

soak-%: $(VENV)/.dev
	$(BIN)/python -m tests.helpers.faults --capture $* --faults $(FAULTS)

dashboards: $(VENV)/.dev
	$(BIN)/python dashboards/generate.py

js-data: $(VENV)/.dev
	$(BIN)/python producers/js/generate.py

node_modules: package.json
	npm install --silent
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime
