# Every target does its own set-up: see scripts/with-firedrake.
WITH := bash scripts/with-firedrake
# The tests for one rank, on all cores. A file stays on one core, as its tests share meshes and kernels.
SERIAL := python3 -m pytest -q -m "not parallel or parallel[1]" --numprocesses auto --maxprocesses 4 --dist loadfile
QUICK := tests/test_layout.py tests/test_docstrings.py tests/linear/test_solvers.py tests/random tests/mlmc/report \
	tests/noise/test_noise_forms.py tests/supermesh/test_projection.py tests/spde/test_matern_formulas.py \
	tests/mlmc/test_mlmc.py tests/mlmc/models/test_mlmc_inputs.py tests/mlmc/checkpoint/test_mlmc_resuming.py
BENCHMARKS := sample solves newton answer ranks layouts building noise coupling paths distorted matern variance conditioning mlmc quantile posterior rare calibration

.PHONY: demo check test clang lint docs wheel bench paper

demo:
	@$(WITH) gmsh,plot python3 demos/darcy.py $(ARGS)

check: lint
	$(WITH) test $(SERIAL) $(QUICK)

# One job for each number of ranks, as starting one for each test would take longer than the tests.
test:
	$(WITH) test $(SERIAL)
	$(WITH) test bash scripts/parallel-tests 2
	$(WITH) test bash scripts/parallel-tests 3

clang:
	folder=$$(bash scripts/install/clang) && PATH=$$PATH:$$folder $(WITH) test python3 -m pytest -q tests/test_clang.py

lint:
	$(WITH) dev python3 -m ruff check .
	$(WITH) dev python3 -m mypy

docs:
	$(WITH) docs python3 -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs

wheel:
	$(WITH) dev,gmsh,plot bash scripts/check-packages

bench:
	@for name in $(BENCHMARKS); do $(WITH) gmsh,plot,bench python3 benchmarks/$$name.py || exit; done

paper:
	@$(WITH) gmsh,plot python3 demos/paper/run.py $(ARGS)
