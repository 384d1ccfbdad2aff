# Every target does its own set-up. To choose the interpreter: make demo PYTHON=/path/to/python
PYTHON ?= $(shell sh scripts/find_python.sh)
NO_PYTHON := rcgrid needs Python 3.12 or 3.13 (or 3.14, except on an Intel Mac), and there is none on the PATH, in pyenv or through uv; install one
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-quick check check-install bench replicate accuracy studies notebooks docs

demo: .venv/installed
	$(BIN)/rcgrid demo --out rcgrid-demo --overwrite

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

test-quick: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m "not slow" $(ARGS)

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-install: .venv/installed-dev
	$(BIN)/python scripts/check_install.py $(ARGS)

bench: .venv/installed-dev
	$(BIN)/python -m comparisons.benchmarks $(ARGS)

replicate: .venv/installed
	$(BIN)/python -m comparisons.replicate $(ARGS)

accuracy: .venv/installed
	$(BIN)/python -m comparisons.accuracy $(ARGS)
	$(BIN)/python -m comparisons.panels

studies: .venv/installed
	$(BIN)/python -m comparisons.calibration
	$(BIN)/python -m comparisons.hierarchical_calibration
	$(BIN)/python -m comparisons.smooth_calibration
	$(BIN)/python -m comparisons.coverage
	$(BIN)/python -m comparisons.hard_coverage
	$(BIN)/python -m comparisons.weighted_coverage
	$(BIN)/python -m comparisons.fixed_bias
	$(BIN)/python -m comparisons.endogenous_prices
	$(BIN)/python -m comparisons.logit_mixed_coverage

notebooks: .venv/installed-dev
	$(BIN)/python -m comparisons.run_notebooks $(ARGS)

docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict --quiet

.venv/pyvenv.cfg:
	@"$(or $(PYTHON),$(error $(NO_PYTHON)))" -m venv .venv

.venv/installed: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	@echo "Installing rcgrid into .venv; the first time takes a few minutes."
	@$(INSTALL) ".[io]"
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	@echo "Installing rcgrid and its development tools into .venv."
	@$(INSTALL) ".[dev]"
	@touch $@ .venv/installed
