PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint check

demo: $(VENV)/.run
	@$(BIN)/spinstop demo

test: $(VENV)/.test
	$(BIN)/pytest -n 3

check: lint
	$(BIN)/pytest -n 2 -m "not process"

lint: $(VENV)/.dev .typing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable . >&2
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@ $(VENV)/.run

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test,dev]'
	@touch $@ $(VENV)/.test $(VENV)/.run

# mypy and editors cannot follow the package-dir table of pyproject.toml, so they read these links.
.typing:
	mkdir -p $@/spinstop
	for name in processing simulator drivers service; do ln -s ../../$$name $@/spinstop/$$name; done
