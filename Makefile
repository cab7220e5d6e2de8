# Each target makes its own virtual environment; all it needs is Python 3.11 or later.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
TOPS := .venv-tops
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint accuracy simulator clean

demo: $(VENV)/.plain
	$(BIN)/gridsleuth demo

# The demo compiles the kernels once, before the test workers would each do it.
test: $(VENV)/.dev
	$(BIN)/python -c "import gridsleuth; gridsleuth.scan(*gridsleuth.demo_data())"
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Options go in ARGS, as in: make accuracy ARGS="--seed 5 --scenarios trips --misses"
accuracy: $(VENV)/.plain simulator
	@$(BIN)/python -m benchmarks.accuracy $(ARGS)

simulator: $(TOPS)/.ready

$(TOPS)/.ready: benchmarks/accuracy/simulator/requirements.txt constraints.txt
	$(PYTHON) -m venv $(TOPS)
	$(TOPS)/bin/python -m pip install --quiet --constraint constraints.txt --requirement $<
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plain: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@

clean:
	rm -rf $(VENV) $(TOPS) .accuracy build dist .mypy_cache .pytest_cache .ruff_cache .hypothesis
