# Every target does its own set-up: see scripts/with-firedrake.
WITH := bash scripts/with-firedrake
PYTEST := python3 -m pytest -q
BENCHMARKS := noise coupling distorted matern mlmc

.PHONY: demo test lint wheel bench paper

demo:
	@$(WITH) gmsh,plot python3 demos/darcy.py $(ARGS)

# One job for each number of ranks, as starting one for each test would take longer than the tests.
test:
	$(WITH) test $(PYTEST) -m "not parallel or parallel[1]"
	$(WITH) test bash scripts/parallel-tests 2
	$(WITH) test bash scripts/parallel-tests 3

lint:
	$(WITH) dev python3 -m ruff check .
	$(WITH) dev python3 -m mypy

wheel:
	$(WITH) dev,gmsh,plot bash scripts/check-packages

bench:
	@for name in $(BENCHMARKS); do $(WITH) gmsh,bench python3 benchmarks/$$name.py || exit; done

paper:
	@$(WITH) gmsh,plot python3 demos/paper/run.py $(ARGS)
