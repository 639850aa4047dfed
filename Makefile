PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test

# The environment is rebuilt when the package description or the C++ sources change.
INSTALL_INPUTS := pyproject.toml constraints.txt $(wildcard setup.py) $(shell find csrc -type f)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/installed-%
$(VENV)/installed-%: $(INSTALL_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@

demo: $(VENV)/installed-demo
	$(BIN)/greedy-ops demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest --numprocesses 2

.PHONY: bench
bench: $(VENV)/installed-bench
	$(BIN)/python -m pytest bench --benchmark-quiet --results bench/results/cpu.json
	$(BIN)/python -m bench.report bench/results/cpu.json

.PHONY: package-check portability-check
package-check: | $(BIN)/python
	$(BIN)/python -m pip install --quiet build
	$(BIN)/python tools/package_check.py

portability-check: $(VENV)/installed-test
	$(BIN)/python -m pip install --quiet "setuptools>=77"
	$(BIN)/python -m tools.portability
