# conda env create -f environment.yml && conda activate oscar-sprt
# The pins are those of requirements.txt, and a test keeps them so. Solving this file is not tested.
name: oscar-sprt
channels:
  - conda-forge
dependencies:
  - python=3.11
  - distributed=2026.11.0
  - filelock=4.6.2
  - h5py=3.16.0
  - ipywidgets=8.1.9
  - jupyterlab=4.7.0
  - matplotlib=3.11.2
  - mypy=2.5.0
  - nbval=0.11.0
  - nptdms=1.14.0
  - numba=0.68.1
  - numpy=2.4.6
  - papermill=2.7.0
  - pint=0.25.3
  - pyarrow=26.0.1
  - pytest=9.2.0
  - pytest-xdist=3.9.0
  - python-dateutil=4.0.0
  - pyyaml=6.0.5
  - ruff=0.17.8
  - scipy=1.17.1
  - sympy=1.14.0
  - tqdm=4.70.2
  - pip
  - pip:
      - -e .
