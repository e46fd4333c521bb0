# conda env create -f environment.yml && conda activate oscar-sprt
#
# conda gives Python and the seven packages of the compendium. It is asked for the release series of each pin in
# requirements.txt, and not for the exact version, since one version that conda-forge lacks would fail the whole solve.
# pip gives the rest, at the exact pins. A test keeps both lists true to that file. Solving this one is not tested.
name: oscar-sprt
channels:
  - conda-forge
dependencies:
  - python=3.11
  - jupyterlab=4.7
  - matplotlib=3.11
  - nbval=0.11
  - numpy=2.4
  - papermill=2.7
  - scipy=1.17
  - sympy=1.14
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
