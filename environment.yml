# All that a run needs, from conda-forge. After creating it: pip install --no-deps .
name: fracdolfinx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - pip
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  # Forms are compiled at run time.
  - c-compiler
  # The rest are the dependencies in pyproject.toml, under conda-forge's names.
  - python-gmsh>=4.13
  - h5py>=3.11
  - matplotlib-base>=3.10
  - meshio>=5.3.5,<5.4
  - mpmath>=1.3
  - numpy>=2
  - openpyxl>=3.1
  - pillow>=11
  - scipy>=1.13
  - setuptools>=77
  - tomli-w>=1
  - tqdm>=4.66
