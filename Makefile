PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: help install run test docs site lint score bench tensorboard

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "  make %-12s %s\n", $$1, $$2}' Makefile

install: .venv/installed ## Create .venv and install koopower with its development tools

run: install ## Train on the Duffing oscillator; pass settings as ARGS="solver=fast"
	$(BIN)/python train.py system=duffing $(ARGS)

test: install ## Run the tests on two cores; ARGS="-m slow" runs the slowest, which this leaves out
	$(PYTEST) -m "not slow and not manual" $(ARGS)

docs: .venv/peers ## Run every command and example of the manual, then build it into site/
	$(PYTEST) -m manual tests/manual $(ARGS)
	$(MAKE) site

site: install ## Only build the manual into site/
	$(BIN)/mkdocs build --strict

lint: install ## Run ruff, mypy and import-linter
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

score: install ## Score fresh problems with exact answers; ARGS="--seed 1000" gives the reported ones
	$(BIN)/python -m benchmarks.scoreboard $(ARGS)

bench: .venv/peers ## Benchmark against the peers; ARGS=--quick takes a few minutes
	$(BIN)/python -m benchmarks $(ARGS)

tensorboard: install ## Serve the curves of all runs in outputs/
	$(BIN)/tensorboard --logdir outputs $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) '.[dev]'
	touch $@

.venv/peers: .venv/installed
	$(INSTALL) '.[bench]'
	touch $@
