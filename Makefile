BIN := .venv/bin
MPIRUN := $(BIN)/mpirun

# One thread a rank; and ranks that wait yield their core, in case there are more ranks than cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
test-%: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1

.PHONY: demo setup test lint test-serial test-mpi docs bench clean

demo: setup
	$(MPIRUN) -n 2 $(BIN)/fracdolfinx run demos/polygon.toml --out results/demo

setup: .venv/ready

.venv/ready: pyproject.toml scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh
	touch $@

test: lint test-serial test-mpi

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-serial: setup
	$(BIN)/pytest -q -p no:cacheprovider -n 2

test-mpi: setup
	$(MPIRUN) -n 2 $(BIN)/pytest -q -p no:cacheprovider -m ranks
	$(MPIRUN) -n 3 $(BIN)/pytest -q -p no:cacheprovider -m ranks

docs: setup
	EXTRAS=test,docs sh scripts/setup.sh
	$(BIN)/python scripts/manual.py

bench: setup
	EXTRAS=test,bench sh scripts/setup.sh
	$(BIN)/python benchmarks/run.py

clean:
	rm -rf .venv build dist results *.egg-info
