# Every target makes .venv if need be. ARGS goes to the program: make test ARGS="-k outbox"

# The first Python that is new enough, unless PYTHON names one.
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$python && break; done)

BIN := .venv/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# As pip does for a wheel. With PYTHONDONTWRITEBYTECODE set, each process would compile it all anew.
PRECOMPILE := $(BIN)/python -m compileall -q cli compiler protocol server worker

.PHONY: help install demo test soak chaos interop deploy-check bench lint runtime fuzz constraints

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14

install: .venv/.development ## Install syspool and the development tools in .venv

demo: .venv/.product ## Show the main job on a throw-away stack
	@$(BIN)/syspool demo $(ARGS)

test: .venv/.development ## Run the tests
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

soak: .venv/.development ## Run the long tests, which `make test` leaves out
	$(BIN)/pytest tests/soak $(ARGS)

chaos: .venv/.development ## Inject 200 seeded faults, and check that nothing is lost
	$(BIN)/python -m tests.chaos $(ARGS)

interop: .venv/.development build/noetl/.installed ## Run the worker against NoETL's own server
	$(BIN)/pytest tests/interop $(ARGS)

deploy-check: .venv/.development ## Install as the image does, and rotate a token under load
	$(BIN)/pytest tests/deployment $(ARGS)

bench: .venv/.development ## Measure speed and memory
	@$(BIN)/python -m benchmarks $(ARGS)

lint: .venv/.development ## Check style, types, layering, and that runtime.wasm matches its source
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/clang-format --dry-run --Werror compiler/runtime/*.[ch] compiler/runtime/fuzz/*.c
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python compiler/runtime/build.py --check

runtime: .venv/.development ## Rebuild runtime.wasm from its C source
	$(BIN)/python compiler/runtime/build.py

fuzz: .venv/.development ## Fuzz the guest runtime
	$(BIN)/python compiler/runtime/fuzz.py $(ARGS)

constraints: ## Pin the newest versions that pyproject.toml allows
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/pip install --quiet -e '.[dev]'
	build/constraints/bin/pip freeze --exclude-editable > constraints.txt

build/noetl/.installed: tests/interop/constraints.txt
	tests/interop/install.sh build/noetl
	@touch $@

$(BIN)/pip:
	$(if $(PYTHON),,$(error syspool needs Python 3.11 or later; name one with PYTHON=...))
	@$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing syspool in .venv" >&2
	@$(PIP_INSTALL) -e . >&2
	@$(PRECOMPILE)
	@touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing syspool and the development tools in .venv" >&2
	@$(PIP_INSTALL) -e '.[dev]' >&2
	@$(PRECOMPILE)
	@touch .venv/.product $@
