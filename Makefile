# The scripts that activate conda-forge's packages need more than sh.
SHELL := bash
RUN := . .venv/bin/activate &&
PYTEST := pytest -q -p no:cacheprovider

# Each ROUTE has a mark of its own, so that asking for the other one builds .venv again.
READY := .venv/ready$(ROUTE:%=-%)
SETUP := PYTHON="$(PYTHON)" ROUTE="$(ROUTE)" sh scripts/setup.sh

# The image has the package installed, and no source to set up or to lint.
SOURCE := $(wildcard fracdolfinx/__init__.py)

# One thread a rank; and ranks that wait yield their core, in case there are more ranks than cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
test-%: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1

.PHONY: demo setup test lint test-serial test-mpi docs bench image clean

demo: setup
	$(RUN) mpirun -n 2 fracdolfinx run demos/polygon.toml --out results/demo

setup: $(if $(SOURCE),$(READY))

$(READY): pyproject.toml environment.yml scripts/setup.sh
	$(SETUP)
	touch $@

test: $(if $(SOURCE),lint) test-serial test-mpi

lint: setup
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

test-serial: setup
	$(RUN) $(PYTEST) -n 2

test-mpi: setup
	$(RUN) mpirun -n 2 $(PYTEST) -m ranks
	$(RUN) mpirun -n 3 $(PYTEST) -m ranks

docs: setup
	EXTRAS="test docs" $(SETUP)
	$(RUN) python scripts/manual.py

bench: setup
	EXTRAS="test bench" $(SETUP)
	$(RUN) python benchmarks/run.py

image:
	sh scripts/image.sh

clean:
	rm -rf .venv build dist results *.egg-info
