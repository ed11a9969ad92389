BIN := .venv/bin

.PHONY: setup demo test-tools wheel test pytest test-current-r lint planted calibration bench package lowest lock

setup:
	@bash scripts/setup.sh

demo: setup
	$(BIN)/fairprice demo --out out/demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-tools: setup
	@bash scripts/setup.sh test-tools

wheel: setup
	bash scripts/check_package.sh quick

# The wheel's check outlasts the linters, so the tests start without waiting for it.
test: setup
	$(MAKE) --no-print-directory -j 3 pytest $(if $(PYTEST_ARGS),,wheel)

pytest: lint test-tools
	. scripts/test_environment.sh && $(BIN)/pytest -n 2 $(PYTEST_ARGS)

# Not after setup: it has an R and a Python of its own.
test-current-r:
	bash scripts/check_current_r.sh $(PYTEST_ARGS)

planted: setup
	$(BIN)/python scripts/plant_faults.py

calibration: setup
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.calibration.intervals
	$(BIN)/python -m benchmarks.calibration.probable
	$(BIN)/python -m benchmarks.calibration.probable_audits
	$(BIN)/python -m benchmarks.calibration.disparity
	$(BIN)/python -m benchmarks.calibration.mixture
	$(BIN)/python -m benchmarks.calibration.mixture --first 90 200 0 1

package: setup
	bash scripts/check_package.sh

lowest: test-tools
	bash scripts/check_lowest.sh $(PYTEST_ARGS)

# Not after setup, which fails while the old lock contradicts a new bound.
lock:
	bash scripts/lock.sh

bench: setup
	$(BIN)/python -m benchmarks
