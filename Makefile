# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Named in every install, so that no other package replaces it with another build.
TORCH ?= torch==2.13.0

# Python compiles the few modules that are used far sooner than pip compiles them all, if it may keep them.
INSTALL := $(BIN)/pip install -q --no-compile $(TORCH)
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs

demo: .venv/.base
	$(BIN)/mrlr demo

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL)
	$(INSTALL) -e .
	touch $@

.venv/.dev: .venv/.base
	$(INSTALL) -e '.[dev]'
	touch $@
