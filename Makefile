# Each target creates the virtual environment that it needs. Choose the Python with PYTHON=...,
# and hold packages back with PINS="jax==0.10.2".
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

OLDEST := tests/test_*.py $(addprefix tests/,analysis frames hard inputs kalman models numerics ratings runtime smoothing/test_ep.py)
SITE ?= build/site

.PHONY: demo docs test test-oldest test-slow test-weekly lint wheel-check benchmarks paper notebooks

demo: $(VENV)/.demo
	$(BIN)/python -m sunjax.demo

# Any warning is an error, so a broken link fails the build.
docs: $(VENV)/.docs
	rm -rf docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
	  --doctree-dir build/doctrees . "$(SITE)"

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

# For the oldest supported versions: the folders that lean most on JAX, NumPy and pandas.
test-oldest: $(VENV)/.test
	$(PYTEST) -m "not slow" $(OLDEST) $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not weekly" $(ARGS)

test-weekly: $(VENV)/.test
	$(PYTEST) -m weekly $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-wheel

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/run.py $(ARGS)

paper: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/paper.py $(ARGS)

# The notebook on football runs if FOOTBALL_CSV names its file.
notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace \
	  $(filter-out $(if $(FOOTBALL_CSV),,%football.ipynb),$(wildcard notebooks/*.ipynb notebooks/*/*.ipynb))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]" $(PINS)
	touch $@
