PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs wheel benchmark

demo: .venv/installed
	$(BIN)/dmatorch compare --out runs/demo --overwrite

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

wheel: .venv/installed
	.ci/check_wheel

benchmark: .venv/installed
	$(BIN)/python experiments/benchmark.py

.venv/installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r requirements-dev.txt -e .
	touch $@
