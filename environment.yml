# conda env create -f environment.yml && conda activate oscar-sprt
#
# conda gives Python and the seven packages of the compendium. conda-forge can lag behind a pin in requirements.txt,
# and one version that it lacks fails the whole solve. So each may be anything from the oldest version that
# pyproject.toml allows to the release series of its pin. pip gives the rest, at the exact pins.
# A test keeps both lists true to those two files.
name: oscar-sprt
channels:
  - conda-forge
dependencies:
  - python=3.11
  - jupyterlab>=4.2,<4.8
  - matplotlib>=3.9,<3.12
  - nbval>=0.11,<0.12
  - numpy>=2.0,<2.5
  - papermill>=2.6,<2.8
  - scipy>=1.15,<1.18
  - sympy>=1.13,<1.15
  - pip
  - pip:
      - distributed==2026.11.0
      - filelock==4.6.2
      - h5py==3.16.0
      - ipywidgets==8.1.9
      - mypy==2.5.0
      - nptdms==1.14.0
      - numba==0.68.1
      - pint==0.25.3
      - pyarrow==26.0.1
      - pytest==9.2.0
      - pytest-xdist==3.9.0
      - python-dateutil==4.0.0
      - pyyaml==6.0.5
      - ruff==0.17.8
      - tqdm==4.70.2
      - -e .
