PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint wheel-check bench stress

# Has the Nile's mean flow dropped from 1100 to 850? Asked from 1871, then from 1899.
demo: $(VENV)/.installed
	mkdir -p out
	$(BIN)/seqopt design --h0 "norm(1100,130)" --h1 "norm(850,130)" --alpha 0.01 --beta 0.01 --save out/nile.json
	$(BIN)/seqopt run out/nile.json examples/nile.csv --column volume
	sed 2,29d examples/nile.csv | $(BIN)/seqopt run out/nile.json --column volume --plot out/nile.png

# Each worker has one core. And glibc keeps the memory of large arrays: fresh pages cost a tenth.
test: export OMP_NUM_THREADS = 1
test: export MALLOC_MMAP_THRESHOLD_ = 1000000000
test: export MALLOC_TRIM_THRESHOLD_ = 1000000000
# Without bytecode, each of the tests' many processes compiles the package anew.
test: export PYTHONDONTWRITEBYTECODE =
test: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check:
	bash .ci/install-check $(PYTHON) wheel

# The rival that one benchmark times is AGPL, so it stays out of the development environment.
bench: $(VENV)/.installed
	$(BIN)/pip install --quiet --upgrade --no-deps --target build/peer sequential-analysis==0.4.0
	PYTHONPATH=build/peer $(BIN)/python benchmarks/run.py

stress: $(VENV)/.installed
	$(BIN)/python benchmarks/stress.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable ".[dev]"
	touch $@ $(VENV)/.installed
