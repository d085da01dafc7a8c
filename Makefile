PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest
# Numba compiles the solver's kernels on first use. An installation has that behind it.
COMPILE := import h2flow; s = h2flow.cylinder(20, 6000); h2flow.resolvent(s, 1.0); \
  h2flow.Backends().create('linear_solver').analyze(s.A - s.E).in_single_precision(s.A - 1j * s.E)

.PHONY: install demo test test-lowest test-slow test-large bench test-browser lint

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,h2syn,lint]"
	$(BIN)/python -c "$(COMPILE)"
	touch $@

demo: install
	$(BIN)/h2flow run examples/cylinder.toml --out results/cylinder

.PHONY: study

RESOLUTION ?= medium

study: install
	$(BIN)/h2flow study --resolution $(RESOLUTION)

QUICK := -n 2 -m "not (slow or large or backends or browser or openfoam)"

# Two workers fill the cores, and BLAS's own threads would only spin.
test test-lowest test-slow: export OMP_NUM_THREADS = 1

test: install
	$(PYTEST) $(QUICK)

# The quick tests on the lowest versions that pyproject.toml allows, in an environment of their own.
# Those versions have wheels only for the oldest Python that it allows.
LOWEST := $(VENV)-lowest
OLDEST_PYTHON ?= $(shell python3.11 -c "print('python3.11')" 2>/dev/null || echo $(PYTHON))

$(LOWEST)/.installed: pyproject.toml scripts/lowest-versions.py
	$(OLDEST_PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest-versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --only-binary :all: \
	  --constraint $(LOWEST)/constraints.txt --editable ".[test]"
	$(LOWEST)/bin/python -c "$(COMPILE)"
	touch $@

# Two versions of Numba would keep replacing each other's cache.
test-lowest: export NUMBA_CACHE_DIR = $(abspath $(LOWEST))/numba-cache
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest $(QUICK)

SLOW := -n 2 -m "slow and not backends and not browser and not large"

# In three parts, since a worker keeps the flows and the factors that its tests have cached.
test-slow: install
	$(PYTEST) $(SLOW) tests/[a-d]*/
	$(PYTEST) $(SLOW) tests/[e-o]*/
	$(PYTEST) $(SLOW) tests/[p-z]*/

# Checks at full size, too long for CI.
test-large: install
	$(PYTEST) -m large

bench: install
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python benchmarks/against_release.py $(ROWS)
	$(BIN)/python benchmarks/recognition.py
	$(BIN)/python benchmarks/startup.py

.PHONY: backends test-backends bench-backends

backends: install
	scripts/install-backends.sh $(VENV)

# Ranks wait for each other busily, so these tests need the cores to themselves.
ON_RANKS := tests/plugins/test_mpi.py tests/plugins/test_divided_rows.py \
  tests/plugins/test_on_walls.py::test_two_ranks_give_the_gains_of_one

# Here a skipped test is a failure. The second environment has the complex PETSc.
test-backends: export H2FLOW_REQUIRE_BACKENDS = 1
test-backends: export OMP_NUM_THREADS = 1
test-backends: backends
	$(PYTEST) tests/plugins -m backends -n 2 $(addprefix --deselect ,$(ON_RANKS))
	$(PYTEST) $(ON_RANKS)
	$(VENV)-complex/bin/python -m pytest tests/plugins -m complex_petsc

# A resolution of the cylinder, by name or in unknowns.
SIZE ?= coarse

bench-backends: backends
	$(BIN)/python -m pip install --quiet pytest-benchmark
	OMP_NUM_THREADS=1 H2FLOW_BENCH_SIZE=$(SIZE) $(PYTEST) benchmarks/test_backends.py --benchmark-quiet

# Needs Chromium or Chrome: on the PATH, or named by H2FLOW_BROWSER.
test-browser: install
	$(BIN)/python -m pip install --quiet --editable ".[browser]"
	H2FLOW_REQUIRE_BROWSER=1 $(PYTEST) tests/report -m browser

.PHONY: test-openfoam

# OpenFOAM from conda-forge, which takes 1.1 GB. Set OPENFOAM to use such an environment of yours.
# The function object is built with the system's g++ and make.
OPENFOAM ?= $(VENV)-openfoam

$(OPENFOAM)/bin/simpleFoam:
	micromamba create --yes --quiet --prefix $(abspath $(OPENFOAM)) --channel conda-forge openfoam=2412

test-openfoam: install $(OPENFOAM)/bin/simpleFoam
	H2FLOW_OPENFOAM=$(abspath $(OPENFOAM)) $(PYTEST) tests/mesh/test_openfoam.py tests/rig -m openfoam

.PHONY: examples docs

GALLERY := $(patsubst examples/gallery/%.py,build/gallery/%.txt,$(wildcard examples/gallery/*.py))

# Runs the worked examples, which check their own numbers. The site shows their output and figures.
examples: $(GALLERY)

build/gallery/%.txt: examples/gallery/%.py $(VENV)/.installed $(shell find core plugins -name '*.py')
	mkdir -p $(@D)
	cd $(@D) && $(abspath $(BIN))/python "$(CURDIR)/$<" > $*.part
	mv $(@D)/$*.part $@
	@cat $@

# The site, in build/site. A broken link or anchor, or a malformed docstring, is an error.
docs: examples
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/python -m mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
