# Every target first makes the virtual environment that it needs.
# To use a DOLFINx that you have, name its interpreter: make test PYTHON=$(which python3)

VENV ?= .venv
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 12))'
CANDIDATES := python3 python3.12 python3.13 $(wildcard $(HOME)/.pyenv/versions/3.1[2-9]*/bin/python)
PYTHON ?= $(shell for p in $(CANDIDATES); do $$p $(IS_RECENT) 2>/dev/null && echo $$p && break; done)
READY := $(VENV)/ready

export PATH := $(abspath $(VENV))/bin:$(PATH)
RUN := $(VENV)/bin/python -m
# Three ranks must start on two cores too. Only Open MPI needs telling.
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe := 1
# These repeat, on larger meshes or with another solver, what other tests do.
REPETITIONS := torsion or mixed_bounds or kunisch_tables or kunisch_optima or test_units \
    or l_shape or least_squares_agrees or least_squares_with_state or cold_start_by_multigrid \
    or (test_objective and direct) or random_problem or at_most_twenty or work_per_level \
    or (cycle_suits and algebraic) or tiny_control_cost or unbounded_problem or joined_path \
    or in_any_units or combines_with or in_any_element or theoretical_orders or compiles_nothing
# Where ranks matter most. `make test-all` runs the other files on two ranks too.
ON_TWO_RANKS := $(patsubst %,tests/test_%.py,against_oracle batch_runs checkpoints contact domain \
    errors many_ranks measurements mesh_files mistakes null_spaces solving stored_results time_results)
# Three ranks crawl on two cores, so few cases use them.
ON_THREE_RANKS := tests/test_against_oracle.py tests/test_domain.py tests/test_mesh_files.py \
    tests/test_solving.py tests/test_batch_runs.py \
    -k "test_domain or test_mesh_files or ranks_without or fewer_cells or split_comm \
    or (test_objective and direct and not bound)"

# dolfinx-adjoint requires a DOLFINx under another name, so it comes without its dependencies.
ADJOINT_PEER := dolfinx-adjoint==0.4.0 pyadjoint-ad==2026.10.0 fenicsx-compat==0.4.0 \
    checkpoint_schedules==1.0.4 sympy==1.14.0 mpmath==1.3.0

SLURM := slurmctld slurmd slurm-client munge iproute2

.PHONY: demo test test-all lint docs bench slurm

demo: $(READY)
	mpirun -n 2 $(RUN) pdeopt solve plate_heating --refine 3 --output out/demo --overwrite

test test-all: export OPENBLAS_NUM_THREADS := 1
test: $(READY)
	$(RUN) pytest -q -n 2 --dist worksteal -k "not ($(REPETITIONS))"
	mpirun -n 2 $(RUN) pytest -q -p no:cacheprovider $(ON_TWO_RANKS) -k "not ($(REPETITIONS))"
	mpirun -n 3 $(RUN) pytest -q -p no:cacheprovider $(ON_THREE_RANKS)

test-all: test
	$(RUN) pip install -q -c constraints.txt -e '.[paraview]'
	$(RUN) pytest -q -n 2 --dist worksteal -k "$(REPETITIONS)"
	mpirun -n 2 $(RUN) pytest -q -p no:cacheprovider $(ON_TWO_RANKS) -k "$(REPETITIONS)"
	mpirun -n 2 $(RUN) pytest -q -p no:cacheprovider $(addprefix --ignore=,$(ON_TWO_RANKS))
	mpirun -n 2 $(RUN) pytest -q -p no:cacheprovider -m slow tests/test_batch_runs.py tests/test_many_ranks.py \
	    tests/test_time_solvers.py
	mpirun -n 3 $(RUN) pytest -q -p no:cacheprovider -m "" tests/test_mesh_quirks.py
	$(RUN) pytest -q -n 2 -m slow

lint: $(READY)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(VENV)/bin/lint-imports

docs: $(READY)
	$(RUN) sphinx -q --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

bench: $(READY)
	$(RUN) pip install -q -c constraints.txt -e '.[bench]'
	$(RUN) pip install -q --no-deps $(ADJOINT_PEER)
	$(RUN) benchmarks.compare $(ARGS)

# As root, on Debian. The daemons get a network of their own, and end with the command.
slurm: $(READY)
	dpkg -s $(SLURM) >/dev/null 2>&1 || \
	    { apt-get update -q && apt-get install -qy --no-install-recommends $(SLURM); }
	unshare --net --uts --pid --mount-proc --kill-child $(RUN) benchmarks.slurm $(ARGS)

$(READY): pyproject.toml constraints.txt
	@test -n "$(PYTHON)" || { echo "pdeopt needs Python 3.12 or later: set PYTHON."; exit 1; }
	if $(PYTHON) -c 'import mpi4py.MPI, dolfinx' 2>/dev/null && ! $(PYTHON) -m pip -q show dolfinx-solver-real 2>/dev/null; then \
	    $(PYTHON) tools/site_venv.py $(VENV) && $(RUN) pip install -q -e '.[dev]'; \
	else \
	    test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV); \
	    $(RUN) pip install -q -c constraints.txt -e '.[fenicsx,dev]'; \
	fi
	touch $@
