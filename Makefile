PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: study test lint docs notebooks bench

study: .venv/.installed
	$(BIN)/jaxcause reproduce

test: .venv/.installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

notebooks: .venv/.installed-dev
	$(BIN)/python -m pytest -m notebooks --numprocesses 2 tests/test_notebooks.py

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

bench: .venv/.installed-bench
	$(BIN)/python -m bench.table

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

# .venv/.installed-dev, .venv/.installed-bench: the package with that extra.
.venv/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@ .venv/.installed
