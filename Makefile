PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet --no-compile
DATA := $(or $(RNSGP_DATA),data)

.PHONY: demo install test lint docs hooks data benchmarks pictures

demo: $(VENV)/.all
	$(BIN)/python -m pipelines.demo

install: $(VENV)/.test

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: install
	rm -rf build/site docs/site/api docs/site/api.rst
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site docs build/site
	@echo "The site is at build/site/index.html"

hooks: install
	$(BIN)/pre-commit install

data: install
	$(BIN)/python -m benchmarks.data "$(DATA)"

benchmarks: data
	RNSGP_DATA="$(DATA)" $(BIN)/python -m benchmarks

pictures: data
	RNSGP_DATA="$(DATA)" $(BIN)/python -m pipelines.pictures

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that it is installed once. Python compiles the few modules that are used as it goes.
$(VENV)/.all $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
