# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Named in every install, so that no other package replaces it with another build.
TORCH ?= torch==2.13.0

.PHONY: demo test lint

demo: .venv/.base
	$(BIN)/mrlr demo

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# --no-compile: Python compiles the few modules that are used far sooner than pip compiles them all.
.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile $(TORCH)
	$(BIN)/pip install -q --no-compile $(TORCH) -e .
	touch $@

.venv/.dev: .venv/.base
	$(BIN)/pip install -q --no-compile $(TORCH) -e '.[dev]'
	touch $@
