# Each target makes its own environment, so Python and make are all that is needed.
PYTHON ?= python3
RUN = .venv/bin/python -m

.PHONY: demo test notebooks lint bench

demo: .venv/core
	$(RUN) casmhe demo --out out

test: .venv/dev
	$(RUN) pytest -n 2

notebooks: .venv/dev
	PATH="$(CURDIR)/.venv/bin:$$PATH" $(RUN) pytest -n 2 --nbmake notebooks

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
	$(RUN) pip install --quiet --editable ".[dev,compiler,parquet,fleet,bench]"
	touch $@
