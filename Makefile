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

.PHONY: compile-check gpu-tables gpu-check
compile-check: $(VENV)/installed-triton
	$(BIN)/python -m tools.triton_checks.compilation --jobs 2

gpu-tables: $(VENV)/installed-triton
	TRITON_INTERPRET=1 $(BIN)/python -m tools.triton_checks.tables counts
	$(BIN)/python -m tools.triton_checks.tables registers

# An environment of its own, without constraints.txt: that pins the torch used for development on CPUs.
GPU_VENV ?= .venv-gpu
$(GPU_VENV)/installed: $(INSTALL_INPUTS)
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet torch
	$(GPU_VENV)/bin/python -m pip install --quiet --editable ".[test,bench]"
	touch $@

gpu-check: $(GPU_VENV)/installed
	$(GPU_VENV)/bin/python -m tools.triton_checks.gpu_report

.PHONY: phase-transition
phase-transition: $(VENV)/installed-bench
	$(BIN)/python -m bench.phase_transition bench/results/phase_transition.json

# The linters need the package's dependencies for their types, so they share the tests' environment.
.PHONY: lint sanitize api
lint: $(VENV)/installed-test,lint
	tools/lint.sh $(BIN)

sanitize: $(VENV)/installed-test
	tools/sanitize.sh $(BIN)/python --numprocesses 2

api: $(VENV)/installed-test
	$(BIN)/python tools/api_reference.py
