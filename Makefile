PYTHON ?= python3
BIN := .venv/bin
RUNNABLE := .venv/runnable
READY := .venv/ready

.PHONY: demo test test-slow lint test-versions test-containers soak reproduce bench bench-synthesis bench-ordinary bench-scale bench-firmware bench-batteries bench-buses bench-sharing bench-limiter bench-verdicts bench-contingencies bench-watch bench-cables bench-pis bench-energy bench-proved-margins

# Only what a run needs.
$(RUNNABLE): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ $(RUNNABLE)

demo: $(RUNNABLE)
	$(BIN)/passigrid run six-dgu

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test-slow: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-versions:
	.ci/versions

test-containers: $(READY)
	base=$$(tests/passigrid/running/containers/base-image.sh) && PASSIGRID_BASE_IMAGE=$$base $(BIN)/pytest -m containers

soak: SCHEDULES := 200
soak: $(READY)
	PASSIGRID_SOAK=$(SCHEDULES) $(BIN)/pytest --numprocesses 2 -m slow tests/passigrid/running/test_soak.py

reproduce: OUT := runs/reproduce-$(shell date +%Y%m%d-%H%M%S)
reproduce: $(RUNNABLE)
	$(BIN)/passigrid study discretisation six-dgu --out $(OUT)
	$(BIN)/passigrid study suboptimality six-dgu --out $(OUT)
	$(BIN)/passigrid study eps0 six-dgu --out $(OUT)
	$(BIN)/passigrid run six-dgu --cost lqr-storage --out $(OUT)/response

# The peers get an environment of their own, so that their pins cannot move ours.
.venv-bench/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	touch $@

bench: .venv-bench/ready
	OPENBLAS_NUM_THREADS=1 .venv-bench/bin/python -m benchmarks.inprocess
	OPENBLAS_NUM_THREADS=1 .venv-bench/bin/python -m benchmarks.fast
	.venv-bench/bin/python -m benchmarks.lockstep

bench-synthesis: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.synthesis

bench-ordinary: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.ordinary

bench-scale: $(READY)
	$(BIN)/python -m benchmarks.scale

bench-firmware: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.switched
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.cortex_m4

bench-batteries: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.batteries

bench-buses: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.buses

bench-sharing: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.sharing

bench-limiter: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.limiter
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.wrong_sample

bench-verdicts: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.verdicts

bench-contingencies: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.contingencies

bench-watch: $(READY)
	$(BIN)/python -m benchmarks.watch

bench-cables: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.cables
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.cable_pi

bench-pis: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.pis

bench-energy: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.energy

bench-proved-margins: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.proved_margins
