# Each target makes its own environment, so Python and make are all that is needed.
PYTHON ?= python3
RUN = .venv/bin/python -m
# Neighbouring tests share estimators, so each worker takes a run of them. More BLAS threads would only fight for cores.
PYTEST = OPENBLAS_NUM_THREADS=1 $(RUN) pytest -n 2 --dist worksteal

.PHONY: demo test test-all notebooks docs lint bench

demo: .venv/core
	$(RUN) casmhe demo --out out

test: .venv/dev
	$(PYTEST) -m "not slow"

test-all: test docs notebooks
	$(PYTEST) -m slow

notebooks: .venv/dev
	PATH="$(CURDIR)/.venv/bin:$$PATH" $(RUN) pytest -n 2 --nbmake notebooks

# The site is written to out/site. The variable silences the theme's notice of its successor.
docs: .venv/docs
	NO_MKDOCS_2_WARNING=1 $(RUN) mkdocs build --strict

# For example: make bench ARGS="--quick --data FOLDER"
bench: .venv/dev
	$(RUN) benchmarks $(ARGS)

lint: .venv/dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(RUN) pip install --quiet --editable .
	touch $@

.venv/dev: .venv/core
	$(RUN) pip install --quiet --editable ".[dev,compiler,parquet,fleet,bench,mqtt,ardupilot,biologic,mdf,neware,px4]"
	touch $@

.venv/docs: .venv/core
	$(RUN) pip install --quiet --editable ".[docs]"
	touch $@
