# Every target sets up what it needs, in the virtual environment $(VENV).
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := -m pytest --numprocesses 2 --dist worksteal
INSTALL_INPUTS := pyproject.toml constraints.txt setup.py $(shell find csrc -type f)
# Large downloads, which every checkout shares. tools/release/common.py names the same folder.
CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/greedy-ops
RELEASE := $(CACHE)/tools/bin/python

# With ccache, the installs in other environments and folders share one compilation of the core.
export PATH := $(addsuffix :,$(firstword $(wildcard /usr/lib/ccache /usr/lib64/ccache)))$(PATH)
export CCACHE_NOHASHDIR := 1

.PHONY: demo test test-quick lint sanitize api docs bench sweep phase-transition training-table tutorial-pictures
.PHONY: compile-check host-check gpu-tables gpu-check package-check portability-check versions-check
.PHONY: wheels windows-check list-variants

demo: $(VENV)/with-demo
	$(BIN)/greedy-ops demo

test: $(VENV)/with-test
	$(BIN)/python $(PYTEST)

# The CPU back ends' values, gradients and errors. It leaves out Triton, compilers, training and large sizes.
QUICK_TESTS := tests/ops tests/solvers tests/operators $(wildcard tests/backends/test_native*.py)
SLOW_WORDS := triton or compile or export or opcheck or transforms or paper or dtensor or test_accuracy or million or example
test-quick: $(VENV)/with-test
	$(BIN)/python $(PYTEST) $(QUICK_TESTS) -k "not ($(SLOW_WORDS))"

# mypy needs the optional dependencies for their types.
lint: $(VENV)/with-test $(VENV)/with-lint
	tools/lint.sh $(BIN)

sanitize: $(VENV)/with-test
	tools/sanitize.sh $(BIN)/python --numprocesses 2

api: $(VENV)/with-sklearn
	$(BIN)/python tools/api_reference.py

docs: $(VENV)/with-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --nitpicky --fresh-env docs build/site
	@echo "Open build/site/index.html"

BENCH := $(BIN)/python -m pytest bench --benchmark-quiet --results bench/results/cpu.json
bench: $(VENV)/with-bench
	$(BENCH)
	$(BENCH) --repeat-jobs
	$(BENCH) --repeat-jobs
	$(BIN)/python -m bench.report bench/results/cpu.json

# SWEEP takes the arguments of bench.sweep, such as "--seed 7".
sweep: $(VENV)/with-bench
	$(BIN)/python -m bench.sweep $(SWEEP)

phase-transition: $(VENV)/with-bench
	$(BIN)/python -m bench.phase_transition bench/results/phase_transition.json

training-table: $(VENV)/with-bench
	$(BIN)/python -m bench.learned_nets

tutorial-pictures: $(VENV)/with-demo
	$(BIN)/python tools/tutorial_pictures.py

compile-check: $(VENV)/with-triton
	$(BIN)/python -m tools.triton_checks.compilation --jobs 2

host-check: $(VENV)/with-triton
	$(BIN)/python -m tools.triton_checks.host

gpu-tables: $(VENV)/with-triton
	TRITON_INTERPRET=1 $(BIN)/python -m tools.triton_checks.tables counts
	$(BIN)/python -m tools.triton_checks.tables registers

# STAGES takes the arguments of tools.gpu_check.
gpu-check: $(GPU_VENV)/installed
	$(GPU_VENV)/bin/python -m tools.gpu_check $(STAGES)

wheels: $(CACHE)/tools/installed $(VENV)/with-demo
	$(RELEASE) -m tools.release.wheels
	$(BIN)/python -m tools.release.wheel_check

# TESTS replaces pytest's arguments, here and for versions-check.
windows-check: $(CACHE)/tools/installed
	$(RELEASE) -m tools.release.wheels win_amd64
	$(RELEASE) -m tools.release.windows_check $(TESTS)

package-check: $(CACHE)/tools/installed
	$(RELEASE) -m tools.release.package_check

$(CACHE)/tools/installed: setup.py
	test -x $(RELEASE) || $(PYTHON) -m venv $(@D)
	$(RELEASE) -m pip install --quiet "auditwheel>=6.8" build "setuptools>=77" uv $$(grep -o 'ziglang==[0-9.]*' setup.py)
	touch $@

portability-check: $(VENV)/with-test
	$(INSTALL) "setuptools>=77"
	$(BIN)/python -m tools.portability

# The oldest and the newest torch, each with the Triton that it pins. Each takes several GB.
TORCH_VERSIONS ?= 2.8.0 newest
# The `triton` extra takes the newest Triton, which no torch may pin yet. It runs beside our own torch.
TRITON_VERSIONS ?= 3.9
# Those that a supported torch pins. Each compiles the variants that the tests launch, or EVERY n-th of them.
PINNED_TRITONS ?= 3.4 3.5 3.6 3.7 3.8
EVERY ?= 1
versions-check: $(TRITON_VERSIONS:%=test-on-triton-%) $(TORCH_VERSIONS:%=test-on-torch-%)
versions-check: $(PINNED_TRITONS:%=variants-on-triton-%)

.PRECIOUS: $(CACHE)/triton-%
$(CACHE)/triton-%: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --no-compile --target $@ "triton==$*.*"

test-on-triton-%: $(VENV)/with-test | $(CACHE)/triton-%
	PYTHONPATH=$(CACHE)/triton-$* $(BIN)/python $(PYTEST) -k triton

quick-compile-on-triton-%: $(VENV)/with-test | $(CACHE)/triton-%
	PYTHONPATH=$(CACHE)/triton-$* $(BIN)/python -m tools.triton_checks.compilation --quick --targets sm_90 --jobs 2

variants-on-triton-%: list-variants | $(CACHE)/triton-%
	PYTHONPATH=$(CACHE)/triton-$* $(BIN)/python -m tools.triton_checks.variants build/variants --every $(EVERY) --jobs 2

list-variants: $(VENV)/with-test
	rm -rf build/variants
	$(BIN)/python $(PYTEST) -k triton -p triton_checks.variants --variants=build/variants

test-on-torch-%:
	test -x $(CACHE)/torch-$*/bin/python || $(PYTHON) -m venv $(CACHE)/torch-$*
	$(CACHE)/torch-$*/bin/python -m pip install --quiet --no-compile --upgrade $(if $(filter newest,$*),torch,torch==$*)
	$(CACHE)/torch-$*/bin/python -m pip install --quiet --no-compile --editable ".[gpu-test]"
	$(CACHE)/torch-$*/bin/python $(PYTEST) $(TESTS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(INSTALL_INPUTS) | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

# Naming the package that is already installed adds an extra without compiling the core again.
.PRECIOUS: $(VENV)/with-%
$(VENV)/with-%: $(VENV)/installed
	$(INSTALL) "greedy-ops[$*]"
	touch $@

# An environment of its own, without constraints.txt: that pins the torch used for development on CPUs.
$(GPU_VENV)/installed: $(INSTALL_INPUTS)
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet torch
	$(GPU_VENV)/bin/python -m pip install --quiet --editable ".[gpu-test,bench]"
	touch $@
