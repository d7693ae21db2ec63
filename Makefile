# Every target makes the environment it needs. `make help` lists them.

VENV ?= .venv
ARGS ?=

NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
ifndef PYTHON
PYTHON := $(shell for name in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$name $(NEW_ENOUGH) 2>/dev/null && echo $$name && exit; done; echo python3)
endif
VERSION := $(shell "$(PYTHON)" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null)
# Resolved, because PYTHON may live in the very environment that is being replaced.
REAL_PYTHON = $(shell "$(PYTHON)" -c 'import os, sys; print(os.path.realpath(sys.executable))' 2>/dev/null)

BIN := $(VENV)/bin
# Only an environment that holds this file is ever emptied or removed.
OURS := $(VENV)/.made-by-make
CREATED := $(VENV)/.created-$(VERSION)
# The product alone, and the product with the tools for development.
PRODUCT := $(VENV)/.product-$(VERSION)
READY := $(VENV)/.ready-$(VERSION)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable
# Nothing is compiled on installing, so without a cache each process would compile pandas anew.
unexport PYTHONDONTWRITEBYTECODE
# What the tests can do without. If "dev" does not install as a whole, these are tried one by one.
OPTIONAL := dask lint test-browser test-notebooks uftp ui
# pandapower holds pandas back, so it has an environment of its own, inside the first.
PANDAPOWER := $(VENV)/pandapower
PARALLEL := --numprocesses auto --maxprocesses 4

.DEFAULT_GOAL := help
.PHONY: help run test test-slow test-seeds test-pandapower notebooks lint clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-16s %s\n", $$1, $$2 }' Makefile
	@echo
	@echo 'ARGS="..." goes to flexmarket run or pytest.'
	@echo 'PYTHON=$(PYTHON) makes the environment, in VENV=$(VENV).'

run: $(PRODUCT) ## Run the market
	$(BIN)/flexmarket run $(ARGS)

test: $(READY) ## Run the tests
	$(BIN)/python -m pytest $(PARALLEL) --dist loadfile $(ARGS)

test-slow: $(READY) ## Run the reference cases, the crash tests and the other long tests
	$(BIN)/python -m pytest $(PARALLEL) --dist loadgroup -m slow $(ARGS)

test-seeds: $(READY) ## Run the seeded tests with the further seeds that CI leaves out
	$(BIN)/python -m pytest $(PARALLEL) -m more_seeds $(ARGS)

test-pandapower: $(READY) ## Compare the power flow with pandapower's
	[ -x "$(PANDAPOWER)/bin/python" ] || "$(REAL_PYTHON)" -m venv "$(PANDAPOWER)"
	$(PANDAPOWER)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile "pandapower>=3"
	FLEXMARKET_PANDAPOWER_PYTHON="$(PANDAPOWER)/bin/python" \
		$(BIN)/python -m pytest -m pandapower -s tests/grid/test_against_pandapower.py $(ARGS)

notebooks: $(READY) ## Execute the notebooks, as a test
	$(BIN)/python -m pytest -m notebook $(ARGS)

lint: $(READY) ## Check style, types and the order of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean: ## Remove the environment, builds and caches; results stay
	if [ -f "$(OURS)" ]; then rm -rf "$(VENV)"; fi
	rm -rf build dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
	find agents tests -name __pycache__ -type d -prune -exec rm -rf {} +

$(CREATED): pyproject.toml
	@"$(PYTHON)" $(NEW_ENOUGH) 2>/dev/null || { \
		echo "flexmarket needs Python 3.11 or later, but $(PYTHON) is $(or $(VERSION),not found)."; \
		echo "Name a newer one: make $(MAKECMDGOALS) PYTHON=/path/to/python3.12"; exit 1; } >&2
	@if [ -f "$(OURS)" ]; then rm -rf "$(VENV)"; fi
	@if [ ! -e "$(VENV)" ]; then mkdir -p "$(VENV)" && touch "$(OURS)"; fi
	[ -x "$(BIN)/python" ] || "$(REAL_PYTHON)" -m venv "$(VENV)"
	@touch "$@"

$(PRODUCT): $(CREATED)
	$(INSTALL) .
	@touch "$@"

$(READY): $(CREATED)
	@echo 'Installing flexmarket and the tools for development in $(VENV)'
	@$(INSTALL) ".[dev]" || { $(INSTALL) ".[test]" && for extra in $(OPTIONAL); do \
		$(INSTALL) ".[$$extra]" || \
		echo "The extra $$extra does not install here, so its tests are skipped." >&2; done; }
	@touch "$(PRODUCT)" "$@"
