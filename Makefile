# Each target makes its own virtual environment in .venv, so Python 3.11+ and make are enough.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow search lint docs examples wheel bench

demo: $(VENV)/has-plot
	$(BIN)/python examples/monitored_chain.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -m slow

# Random physical models against independent calculations: how often is `error` too small?
search: $(VENV)/has-test
	PYTHONPATH=tests $(BIN)/python tests/accuracy/search.py $(ARGS)

lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

# Every example at a small size, and every code block of the README and the docs.
examples: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m manual

# A wheel and a git URL, each installed in a clean environment outside the checkout.
wheel: $(VENV)/has-test
	$(BIN)/python -m pytest -m install

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
