PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.demo
	$(BIN)/alpha-ilc demo $(ARGS)
	@echo "To put alpha-ilc on your path: . $(BIN)/activate" >&2

# Four workers suit two cores: many tests wait on a server or a walk.
test: $(VENV)/.dev
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Each benchmark prints one section of docs/figures.md.
# The first kind fill the cores with processes. The timed kind run with numpy's usual threads, as users do.
BENCHMARKS = heading commissioning learning fly image hold_and_park recorded_rounds verification verdicts \
	monitor boards simulator
TIMED = speed live storage

bench: $(VENV)/.dev
	mkdir -p build
	for name in $(BENCHMARKS); do OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/$$name.py || exit 1; echo; done \
		> build/figures.md
	for name in $(TIMED); do $(BIN)/python benchmarks/$$name.py || exit 1; echo; done >> build/figures.md
	cat -s build/figures.md > docs/figures.md

# Older pips cannot reconcile the extras of Tiled that we and databroker ask for.
$(VENV)/.pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip
	touch $@

$(VENV)/.demo: pyproject.toml $(VENV)/.pip
	@echo "Installing into $(VENV); the first time, this takes a few minutes."
	$(BIN)/python -m pip install --quiet --editable '.[qt]'
	touch $@

$(VENV)/.dev: pyproject.toml $(VENV)/.pip
	@echo "Installing into $(VENV); the first time, this takes a few minutes."
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.demo
