PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := -m pip install --quiet $(PIP_FLAGS)
SLIM ?= ./slim
WORKERS ?= 2

.PHONY: install install-slim demo demo-fleet gpu-check test test-quick test-slim lint benchmark

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip uninstall -qq --yes weakl-sweep-slim
	$(BIN)/python $(PIP_INSTALL) --constraint constraints.txt --editable ".[dask,mlflow,dev]"
	touch $@

# It leaves a complete install as it is.
install-slim: $(BIN)/weakl

$(BIN)/weakl:
	$(PYTHON) -m venv .venv
	$(BIN)/python $(PIP_INSTALL) --constraint constraints.txt --editable ./slim

# Ray without torch, which would bring CUDA.
$(BIN)/ray: | $(BIN)/weakl
	$(BIN)/python $(PIP_INSTALL) --constraint constraints.txt "ray[default]"

demo: $(BIN)/ray
	$(BIN)/weakl demo --sweep

demo-fleet: install-slim
	$(BIN)/weakl demo

# A Python whose torch already sees a GPU is used as it is, with nothing installed.
gpu-check:
	@for python in $(BIN)/python $(PYTHON); do \
		if $$python -c "import sys, torch; sys.exit(not torch.cuda.is_available())" 2>/dev/null; \
		then exec $$python -m benchmarks.gpu_check; fi; \
	done; \
	$(MAKE) --no-print-directory --silent install && $(BIN)/python -m benchmarks.gpu_check

test: install
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile

test-quick: install
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile -m "not slow"

# The quick tests on the slim package as it is installed, with the oldest pandas, beside mlforecast.
test-slim:
	$(PYTHON) -m venv .venv-slim
	grep -v '^pandas==' constraints.txt >.venv-slim/constraints.txt
	.venv-slim/bin/python $(PIP_INSTALL) --constraint .venv-slim/constraints.txt --requirement slim/test-requirements.txt "$(SLIM)"
	.venv-slim/bin/pytest --slim -o pythonpath= -p no:cacheprovider --numprocesses $(WORKERS) --dist loadfile -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: install
	$(BIN)/python -m benchmarks
