PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet --no-compile
DATA := $(or $(RNSGP_DATA),data)


# For ci-newest, test-lowest and wheels. TESTS passes a selection or options to pytest.
NEWEST_PYTHON ?= python3.13
OLDEST_PYTHON ?= python3.11
LOWEST_VENV ?= build/lowest
TESTS ?= -n 2 --dist worksteal
UV ?= $(BIN)/uv
RESOLVE = $(UV) pip compile pyproject.toml --extra all --only-binary :all: --quiet --no-header --no-annotate
LAPTOPS := x86_64-pc-windows-msvc x86_64-apple-darwin aarch64-apple-darwin

.PHONY: demo install test ci-newest test-lowest wheels lint docs hooks data benchmarks pictures

demo: $(VENV)/.all
	$(BIN)/python -m pipelines.demo

install: $(VENV)/.test

test: install
	$(BIN)/python -m pytest $(TESTS)

ci-newest:
	PYTHON="$(NEWEST_PYTHON)" .ci/run

# Each dependency of the product at its lower bound, and the tools of the tests as new as those allow.
test-lowest: | $(UV)
	$(UV) venv --quiet --clear --python "$(OLDEST_PYTHON)" "$(LOWEST_VENV)"
	$(RESOLVE) --python "$(LOWEST_VENV)" --resolution lowest-direct --no-deps > "$(LOWEST_VENV)/bounds.txt"
	$(UV) pip install --quiet --python "$(LOWEST_VENV)" --constraint "$(LOWEST_VENV)/bounds.txt" --editable ".[test]" pip
	"$(LOWEST_VENV)/bin/python" -m pytest $(TESTS)

# Whether a laptop can install everything without a compiler.
wheels: | $(UV)
	@for platform in $(LAPTOPS); do for python in 3.11 3.12 3.13; do \
		$(RESOLVE) --python-platform $$platform --python-version $$python > /dev/null || exit 1; \
		echo "$$platform, Python $$python: wheels alone resolve"; \
	done; done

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

$(BIN)/uv: | $(BIN)/python
	$(INSTALL) uv

# A stamp for each extra, so that it is installed once. Python compiles the few modules that are used as it goes.
$(VENV)/.all $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
