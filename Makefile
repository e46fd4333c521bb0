# The conda environment of environment.yml is used when it is active; otherwise .venv is made.
PYTHON ?= python3
ifeq ($(notdir $(CONDA_PREFIX)),oscar-sprt)
  BIN := $(CONDA_PREFIX)/bin
  ENV :=
else
  BIN := $(CURDIR)/.venv/bin
  ENV := .venv/.installed
endif
PY := "$(BIN)/python"

export PATH := $(BIN):$(PATH)
export JUPYTER_PREFER_ENV_PATH := 1
export NOTEBOOK PARAMS OUT

# What each notebook writes to figures/. A picture is a PNG, a PDF and a CSV; a table is a CSV.
pictures = $(foreach name,$(1),$(addprefix figures/$(name).,png pdf csv))
00_index.makes :=
01_signal_chain.makes := $(call pictures,fig1_setup fig2_preprocessing fig3_snr_estimate chain_walkthrough frequency_estimators)
02_figure4.makes := $(call pictures,fig4_prediction)
03_figure5.makes := $(call pictures,fig5_energy_rse)
04_figure6.makes := $(call pictures,fig6_fisher)
05_appendix.makes := $(call pictures,appendix_series)
06_revisited.makes := $(call pictures,fig4_revisited fig5_revisited true_gain fig6_revisited fisher_mean wrong_snr worst_case)
07_claims.makes := figures/claims.csv
08_your_recording.makes := $(call pictures,recording_evidence)
09_telegraph.makes := $(call pictures,telegraph_filter subsampling telegraph_gain headline) figures/factors.csv
10_bank.makes := $(call pictures,bank_cost wrong_model) figures/bank_range.csv
11_explore.makes := $(call pictures,explorer)
12_balanced.makes := $(call pictures,balanced_noise balanced_limits lookalikes)
13_scan.makes := $(call pictures,scan_image scan_progress) figures/scan_gain.csv
14_your_model.makes := $(call pictures,your_model)

PAPER := 01_signal_chain 02_figure4 03_figure5 04_figure6 05_appendix
# The slowest start first. That also has one notebook, and not two at once, compile the kernels that the rest share.
SLOW := 10_bank 06_revisited 09_telegraph 12_balanced
NOTEBOOKS := $(SLOW) $(filter-out $(SLOW),$(basename $(notdir $(wildcard notebooks/*.ipynb))))
sources = $(wildcard $(1)/*.py $(1)/*/*.py $(1)/*/*/*.py)

.PHONY: help figures all-notebooks paper paper-notebooks site run test lab bench real-noise lint check-figures check-install check-wheels check-bounds check-faults test-browser clean FORCE

help: ## list these targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "  make %-14s %s\n", $$1, $$2}'

figures: $(ENV) ## run the notebooks that are stale, two at a time (-B forces all)
	@$(MAKE) --no-print-directory $(if $(filter -j%,$(MAKEFLAGS)),,-j2) all-notebooks

all-notebooks: $(NOTEBOOKS:%=build/%.done)
	@echo "figures/ is up to date"

paper: $(ENV) ## the same, for the paper's six figures and appendix alone
	@$(MAKE) --no-print-directory $(if $(filter -j%,$(MAKEFLAGS)),,-j2) paper-notebooks

paper-notebooks: $(PAPER:%=build/%.done)
	@echo "The paper's figures are up to date"

site: $(ENV) ## build the website into build/site, from the stored notebooks and the docs
	@$(PY) -m pip install --quiet --disable-pip-version-check -r docs/site/requirements.txt
	@$(PY) scripts/build_site.py

run: $(ENV) ## rerun one elsewhere: make run NOTEBOOK=02_figure4 PARAMS="trials=500 seed=2" OUT=results/mine
	@$(PY) scripts/run_notebook.py "$$NOTEBOOK" --params "$$PARAMS" --out "$${OUT:-results/$$NOTEBOOK}"

test: $(ENV) ## pytest, with the docstrings' examples and strict nbval on every notebook
	$(PY) -m pytest -p scripts.quick_start -n 2 --dist loadgroup --nbval --nbval-current-env --doctest-modules notebooks tests oscar_lib oscar_methods oscar_tool

lab: $(ENV) ## open JupyterLab
	$(PY) -m jupyterlab --allow-root --LabApp.default_url=/lab/tree/notebooks/00_index.ipynb

bench: $(ENV) ## time the library against NumPy, SciPy and hmmlearn
	@$(PY) -m pip install --quiet --only-binary :all: -r benchmarks/requirements.txt || \
	  echo "hmmlearn could not be installed from a wheel (it has none for Python 3.14), so its rows are left out"
	$(PY) benchmarks/speed.py
	$(PY) benchmarks/streaming.py
	$(PY) benchmarks/reading.py
	$(PY) benchmarks/planning.py time
	$(PY) benchmarks/scan.py cost

real-noise: $(ENV) ## error rates on the recordings in ../shared/recordings
	$(PY) benchmarks/real_noise.py

lint: $(ENV) ## ruff and mypy
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

check-figures: $(ENV) ## recompute the figures' numbers and compare them with figures/*.csv
	$(PY) scripts/check_figures.py

check-install: $(ENV) ## install the wheel, and the git checkout, into clean environments and use them
	$(PY) scripts/check_install.py

check-wheels: $(ENV) ## download a wheel of every pin for each supported Python and platform (about 2 GB)
	$(PY) scripts/check_wheels.py

check-bounds: $(ENV) ## install the oldest versions that pyproject.toml allows, and run the tests on them
	$(PY) scripts/check_lower_bounds.py

check-faults: $(ENV) ## plant 45 seeded faults in a copy of the core, and count those that the tests notice
	$(PY) scripts/check_faults.py

test-browser: $(ENV) ## move a slider in real JupyterLab; needs Chromium on PATH, or in CHROMIUM
	$(PY) -m pip install --quiet playwright==1.66.0
	$(PY) scripts/check_explorer.py

clean: ## remove build/, so that the next 'make figures' runs everything
	rm -rf build notebooks/build

# -B would reinstall too, so the recipe itself checks whether the pins have changed.
.venv/.installed: requirements.txt pyproject.toml
	@cat $^ | cmp -s - $@ || { \
	  $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=...")' && \
	  echo "Installing the pinned packages into .venv" && $(PYTHON) -m venv .venv && \
	  $(PY) -m pip install --quiet -r requirements.txt && $(PY) -m pip install --quiet --no-deps -e . && cat $^ > $@; }
	@touch $@

build/%.done: notebooks/%.ipynb $(call sources,oscar_lib) scripts/run_notebook.py $(ENV)
	@$(PY) scripts/run_notebook.py $*
	@mkdir -p build && touch $@

# The paper's notebooks need oscar_lib alone.
$(patsubst %,build/%.done,$(filter-out $(PAPER),$(NOTEBOOKS))): $(call sources,oscar_methods)
build/08_your_recording.done build/12_balanced.done: $(call sources,oscar_tool)

# A notebook is also stale when one of its figures is missing, and each figure is a target.
define outputs
build/$(1).done: $(if $(filter-out $(wildcard $($(1).makes)),$($(1).makes)),FORCE)
$(if $($(1).makes),$($(1).makes): build/$(1).done ; @:)
endef
$(foreach notebook,$(NOTEBOOKS),$(eval $(call outputs,$(notebook))))
