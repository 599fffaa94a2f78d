# Each target makes its own virtual environment in .venv, so Python 3.11+ and make are enough.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= $(VENV)/lowest

.PHONY: demo test test-long test-slow test-lowest search lint docs examples wheel bench

demo: $(VENV)/has-plot
	$(BIN)/python examples/monitored_chain.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

test-long: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m long

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -m "long or slow"

# A few tests on the lowest versions that pyproject.toml allows. Two versions of Numba would
# overwrite each other's cache, so this one has its own.
test-lowest: $(LOWEST)/has-lowest
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/python -m pytest --disable-warnings \
		tests/test_dependencies.py tests/test_bad_input.py tests/common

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

$(LOWEST)/has-lowest: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--constraint $(LOWEST)/constraints.txt --editable ".[test]"
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
