PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench docs

run: .venv/installed
	@if [ -t 0 ] && [ -t 1 ]; then shell=-i; fi; $(BIN)/bpfdbg pcaps/example.bpfdbg $$shell

test: .venv/installed-dev
	$(BIN)/pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m compileall -q bpfdbg
	PYTHONPATH=tests $(BIN)/python -m benchmark.run $(ONLY)

docs: .venv/installed-dev
	$(BIN)/python -m bpfdbg.commands.manual > docs/commands.md
	PYTHONPATH=tests $(BIN)/python -m documentation.picture > docs/context.svg

.venv/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bpfdbg needs Python 3.11: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[all]'
	$(BIN)/python -m compileall -q bpfdbg
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[all,dev]'
	touch $@
