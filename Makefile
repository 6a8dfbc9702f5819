# Each target first builds .venv from the pinned versions, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
VERSIONS_DIR ?= build/versions
VERSIONS ?= oldest newest
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: train test test-slow test-versions lint docs wheel-check install

# Data with branches and changing noise. Overrides go in ARGS: make train ARGS="data=arm3 optimizer=vbem"
train: $(INSTALLED)
	$(BIN)/python scripts/train.py $(if $(filter data=% data.path=% experiment=% model=changepoint resume=%,$(ARGS)),,data=branches) $(ARGS)

# The tests' tensors are small, so processes use the cores better than threads do. ARGS="-n 0" runs in one.
test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n logical --maxprocesses 4 --dist loadfile $(ARGS)

# The tests that take too long for `make test`. They are dealt out one by one, but for those in an xdist_group.
# Then the default model's tests run again, with networks that train as long as a user's.
test-slow: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n logical --maxprocesses 4 --dist loadgroup -m slow $(ARGS)
	$(if $(ARGS),,OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n logical --maxprocesses 4 --dist loadfile --full-length tests/models/table)

# The suite on the oldest and the newest supported dependencies, each in its own environment under VERSIONS_DIR.
test-versions:
	.ci/test_versions $(PYTHON) "$(VERSIONS_DIR)" "$(VERSIONS)" $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site is written to build/site/index.html.
docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# A git URL in SOURCE is checked instead of the checkout: make wheel-check SOURCE=git+file://$PWD
wheel-check: $(INSTALLED)
	.ci/check_install $(BIN)/python "$(SOURCE)"

install: $(INSTALLED)

$(INSTALLED): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --disable-pip-version-check -r requirements.txt
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --no-deps --no-build-isolation -e .
	touch $@
