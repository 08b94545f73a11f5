PYTHON ?= python3
BIN := .venv/bin

# Installs leave compiling to first use. Unless it is kept, every worker compiles its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/covflow run workflows/demo.toml

test: .venv/installed-test
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

# Any extra of pyproject.toml, such as .venv/installed-test.
.venv/installed-%: .venv/installed
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
