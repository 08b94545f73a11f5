PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile
# A file stays in one process, which then makes its clusters and runs only once.
TESTS ?= -n 3 --dist loadfile --no-loadscope-reorder

# Installs leave compiling to first use. Unless it is kept, every worker compiles its imports again.
unexport PYTHONDONTWRITEBYTECODE

# uv is ten times as fast as pip, but does not read pip's settings, such as a site's own index.
install = { $(PIP) uv && $(BIN)/uv pip install --quiet --python .venv --editable '$(1)'; } \
	|| $(PIP) --editable '$(1)'

.PHONY: demo test lint lowest notebooks

demo: .venv/installed
	$(BIN)/covflow run workflows/demo.toml

test: .venv/installed-dev
	$(BIN)/pytest $(TESTS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs the notebooks, and stores them with their outputs.
notebooks: .venv/installed-dev
	$(BIN)/python notebooks/refresh.py

# The tests, with the lowest version of each package that pyproject.toml names.
lowest: .venv/installed
	$(PIP) uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct \
		--requirements pyproject.toml --extra test --editable .
	.venv/lowest/bin/pytest $(TESTS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(call install,.)
	touch $@

# Any extra of pyproject.toml, such as .venv/installed-notebooks.
.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(call install,.[$*])
	touch .venv/installed $@
