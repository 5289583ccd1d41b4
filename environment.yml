# From the top of the checkout: conda env create -f environment.yml && conda activate threedvar
name: threedvar
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - slepc=*=*real*
  - petsc4py
  - slepc4py
  - mpich
  - mpi4py
  - c-compiler # DOLFINx compiles forms as it runs
  - numpy>=2.0
  - scipy>=1.15
  - matplotlib-base>=3.8
  - openpyxl>=3.1
  - orjson>=3.10
  - pint>=0.24.4
  - threadpoolctl>=3.1
  - tqdm>=4.66
  - pip
  - pip:
      - --editable .
