# Every target first makes the environment that it needs, from a DOLFINx on the path or conda-forge's.
# To use another DOLFINx that you have, name its interpreter: make test PYTHON=/opt/env/bin/python
# To use conda-forge's with Open MPI: make test MPI=openmpi

VENV ?= .venv
PYTHON ?=
# Only the command line sets this, since some clusters have a variable of that name.
MPI :=

# The environment's own Python must not be the one that makes it anew.
OUTER_PATH := $(subst $(abspath $(VENV))/bin:,,$(PATH))
export PATH := $(abspath $(VENV))/bin:$(abspath $(VENV))/inherited:$(PATH)
INSTALL := $(VENV)/bin/python -m pip install -q -c $(VENV)/constraints.txt
RUN := $(VENV)/bin/python -m
# Three ranks must start on two cores too. Only Open MPI needs telling.
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe := 1
# All ranks are on this machine. Without a network, Open MPI warns that it finds no route.
export OMPI_MCA_btl ?= ^tcp
# A container's only user is often root, whom Open MPI refuses unless it is told twice.
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
# Markers choose the tests. docs/development.md explains them.
ON_ONE_RANK := $(RUN) pytest -q -n 2 --dist worksteal
ON_EACH_RANK := $(RUN) pytest -q -p no:cacheprovider

WHEEL := build/wheel
ON_WHEEL := env PATH="$(abspath $(WHEEL))/bin:$(PATH)"

# dolfinx-adjoint requires a DOLFINx under another name, so it comes without its dependencies.
ADJOINT_PEER := dolfinx-adjoint==0.4.0 pyadjoint-ad==2026.10.0 fenicsx-compat==0.4.0 \
    checkpoint_schedules==1.0.4 sympy==1.14.0 mpmath==1.3.0

SLURM := slurmctld slurmd slurm-client munge iproute2

.PHONY: demo test test-all test-wheel lint docs bench slurm environment

demo: environment
	mpirun -n 2 $(RUN) pdeopt solve plate_heating --refine 3 --output out/demo --overwrite

# OpenBLAS reads the first if it is built with OpenMP, as conda's is, and else the second.
test test-all test-wheel: export OMP_NUM_THREADS := 1
test test-all test-wheel: export OPENBLAS_NUM_THREADS := 1
test: environment
	$(ON_ONE_RANK) -m "not slow"
	mpirun -n 2 $(ON_EACH_RANK) -m "two_ranks and not slow"
	mpirun -n 3 $(ON_EACH_RANK) -m "three_ranks and not slow"

test-all: test $(if $(filter Linux-x86_64,$(shell uname -s)-$(shell uname -m)),test-wheel)
	$(INSTALL) -e '.[paraview]'
	$(ON_ONE_RANK) -m slow
	mpirun -n 2 $(ON_EACH_RANK) -m "(two_ranks and slow) or not (two_ranks or slow)"
	mpirun -n 3 $(ON_EACH_RANK) -m "three_ranks and slow"

# The fenicsx extra has another partitioner and no hypre. It exists for Linux on x86-64 only.
test-wheel: environment
	$(RUN) venv --clear $(WHEEL)
	$(WHEEL)/bin/pip install -q -c constraints.txt -e '.[fenicsx,dev]'
	$(ON_WHEEL) python -m pytest -q -m wheel
	$(ON_WHEEL) mpirun -n 2 python -m pytest -q -p no:cacheprovider -m wheel

lint: environment
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(VENV)/bin/lint-imports

docs: environment
	$(RUN) sphinx -q --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

bench: environment
	$(INSTALL) -e '.[bench]'
	$(RUN) pip install -q --no-deps $(ADJOINT_PEER)
	$(RUN) benchmarks.compare $(ARGS)

# As root, on Debian. The daemons get a network of their own, and end with the command.
slurm: environment
	dpkg -s $(SLURM) >/dev/null 2>&1 || \
	    { apt-get update -q && apt-get install -qy --no-install-recommends $(SLURM); }
	unshare --net --uts --pid --mount-proc --kill-child $(RUN) benchmarks.slurm $(ARGS)

environment:
	@PATH="$(OUTER_PATH)"; "$$(command -v python3 || echo "$(or $(PYTHON),python)")" \
	    -m tools.prepare "$(VENV)" --python "$(PYTHON)" --mpi "$(MPI)"
