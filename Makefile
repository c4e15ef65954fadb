# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Named in every install, so that no other package replaces it with another build.
TORCH ?= torch==2.13.0

# Python compiles the few modules that are used far sooner than pip compiles them all, if it may keep them.
PIP := $(BIN)/pip install -q --no-compile $(TORCH)
# uv installs several times as fast, but ignores pip's settings. So torch, and any failure, are left to pip.
INSTALL = $(BIN)/uv pip install -q --python $(BIN)/python $(TORCH) -e $(1) || $(PIP) -e $(1)
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all bench lint docs

demo: .venv/.base
	$(BIN)/mrlr demo

PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv/.dev .venv/.older
	$(PYTEST) --quick

test-all: .venv/.dev .venv/.older
	$(PYTEST)

# For example: make bench ARGS="--seed 7"
bench: .venv/.dev
	$(BIN)/python benchmarks/scoreboard.py $(ARGS)

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) uv
	$(call INSTALL,.)
	touch $@

.venv/.dev: .venv/.base
	$(call INSTALL,'.[dev]')
	touch $@

# torch 2.11 brings this Triton, which compiles the kernels differently. The tests put it first on the path.
OLDER = --no-deps --target .venv/triton-3.6 "triton==3.6.*; platform_system == 'Linux'"
.venv/.older: .venv/.base
	$(BIN)/uv pip install -q --python $(BIN)/python $(OLDER) || $(BIN)/pip install -q --upgrade $(OLDER)
	touch $@
