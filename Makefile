# Each target makes the environment that it needs, from nothing but Python 3.11 or later.
PYTHON ?= python3
DEV ?= .venv-dev
# The tests start many interpreters, and each would compile every import again.
unexport PYTHONDONTWRITEBYTECODE
PYTEST = OPENBLAS_NUM_THREADS=1 $(DEV)/bin/python -m pytest -n 2 --dist loadfile
SLOW = tests/system tests/calibration

.PHONY: demo test test-slow test-all test-cluster lint

demo: .venv/ready
	.venv/bin/lildask demo --overwrite

test: $(DEV)/ready
	$(DEV)/bin/python -m lildask.solver.warm_up
	$(PYTEST) $(or $(TESTS),$(addprefix --ignore ,$(SLOW) tests/cluster))

test-slow: $(DEV)/ready
	$(DEV)/bin/python -m lildask.solver.warm_up
	$(PYTEST) $(SLOW)

test-all: test test-slow

# A real Kubernetes control plane and S3 server, on loopback. See docs/reference/clusters.md.
test-cluster: $(DEV)/ready
	$(DEV)/bin/python -m lildask.solver.warm_up
	$(DEV)/bin/python -m tests.cluster

lint: $(DEV)/ready
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports --no-cache

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

# uv resolves the test tools' many dependencies in seconds, where pip takes minutes.
$(DEV)/ready: pyproject.toml
	$(PYTHON) -m venv $(DEV)
	$(DEV)/bin/python -m pip install --quiet uv
	$(DEV)/bin/uv pip install --quiet --python $(DEV)/bin/python --editable ".[dev]"
	touch $@
