# What pdeopt runs on. The Makefile reads this file too, so keep to one plain package a line.
name: pdeopt
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  # openmpi serves as well.
  - mpich
  # Left alone, the solver may choose BLIS, on which factorizations take 2 to 8 times as long.
  - libblas=*=*openblas
  - h5py
  - matplotlib-base
  - meshio>=5.3.5
  - numpy>=2
  - pip
  - psutil
  - rich
  - scipy
  - threadpoolctl
