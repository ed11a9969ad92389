BIN := .venv/bin

.PHONY: setup demo test test-current-r lint planted calibration bench package lowest lock

setup:
	@bash scripts/setup.sh

demo: setup
	$(BIN)/fairprice demo --out out/demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One BLAS thread for each worker: more would only fight over the cores.
test: lint
	@bash scripts/setup.sh browser
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 $(PYTEST_ARGS)
	$(if $(PYTEST_ARGS),,bash scripts/check_package.sh quick)

# Not after setup: it has an R and a Python of its own.
test-current-r:
	bash scripts/check_current_r.sh $(PYTEST_ARGS)

planted: setup
	$(BIN)/python scripts/plant_faults.py

calibration: setup
	$(BIN)/python -m benchmarks.calibration

package: setup
	bash scripts/check_package.sh

lowest: setup
	@bash scripts/setup.sh browser
	bash scripts/check_lowest.sh $(PYTEST_ARGS)

# Not after setup, which fails while the old lock contradicts a new bound.
lock:
	bash scripts/lock.sh

bench: setup
	$(BIN)/python -m benchmarks
