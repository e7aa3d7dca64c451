# Each target sets up what it needs, in .venv.
PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
JAZZY_PYTHON ?= python3.12
JOBS ?= 3
BIN := .venv/bin
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP_INSTALL)

# A sourced ROS is used as it is. Its extensions were built against the system's numpy, so that one stays.
# Run `make clean` when changing between a sourced ROS and none.
ifdef ROS_DISTRO
VENV_OPTIONS := --system-site-packages
KEEP_NUMPY = $(shell $(PYTHON) -c "import numpy; print('numpy==' + numpy.__version__)" 2>/dev/null)
else
ROS_WHEELS := -r requirements/ros.txt
endif

.PHONY: demo setup test lint test-oldest test-jazzy test-arm mutants benchmark docs clean

demo: .venv/.package
	$(BIN)/python -m mcl_localizer demo

setup: .venv/.ros

# The kernels are compiled first, or each job would do it again. The node's tests mostly wait, so three suit two cores.
# A sourced ROS brings pytest plugins that break with other versions of pytest.
test: .venv/.ros
	$(BIN)/python -m mcl_localizer compile
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(BIN)/python -m pytest -p xdist -n $(JOBS) --dist loadfile $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-oldest: .venv-oldest/.ready
	PYTHONPATH= .venv-oldest/bin/python -m pytest test/core $(ARGS)

# Jazzy's wheels must not meet the libraries of a sourced ROS.
JAZZY := env -u PYTHONPATH -u LD_LIBRARY_PATH -u AMENT_PREFIX_PATH -u CMAKE_PREFIX_PATH ROS_DISTRO=jazzy .venv-jazzy/bin/python

test-jazzy: .venv-jazzy/.ready
	CI=true $(JAZZY) -m pytest test/ros $(ARGS)

# Emulation is slow, so this leaves out the tests that compile afresh or fill a large grid.
ARM := PYTHONPATH= NUMBA_CACHE_DIR=$(CURDIR)/.venv-arm/kernels .venv-arm/python
SLOW_ON_ARM := test/core/test_kernel_cache.py test/core/test_grid_filter.py

test-arm: .venv-arm/.ready
	$(ARM) -m mcl_localizer demo --picture .venv-arm/demo.png
	$(ARM) -m pytest test/core $(addprefix --ignore=,$(SLOW_ON_ARM)) $(ARGS)

mutants: .venv/.mutants
	$(BIN)/python test/support/mutants.py $(ARGS)

benchmark: .venv/.ros
	$(BIN)/python -m benchmark $(ARGS)

docs: .venv/.package
	PYTHONPATH=. $(BIN)/python test/support/parameter_page.py

clean:
	rm -rf .venv .venv-oldest .venv-jazzy .venv-arm build dist *.egg-info

.venv/.package: setup.py package.xml
	$(PYTHON) -m venv $(VENV_OPTIONS) .venv
	$(INSTALL) --editable . $(KEEP_NUMPY)
	touch $@

INTERFACES := $(wildcard test/support/interfaces/*/*/*)

.venv/.ros: .venv/.package requirements/ros.txt requirements/test.txt $(INTERFACES)
	$(INSTALL) -r requirements/test.txt $(ROS_WHEELS) $(KEEP_NUMPY)
	$(BIN)/python test/support/build_interfaces.py
	touch $@

.venv/.lint: .venv/.package requirements/lint.txt
	$(INSTALL) -r requirements/lint.txt
	touch $@

.venv/.mutants: .venv/.package requirements/mutants.txt requirements/test.txt
	$(INSTALL) -r requirements/mutants.txt -r requirements/test.txt $(KEEP_NUMPY)
	touch $@

# PYENV_VERSION lets pyenv's shim find the interpreter; nothing else reads it.
.venv-oldest/.ready: requirements/oldest.txt
	PYENV_VERSION=3.10 $(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python $(PIP_INSTALL) -r $<
	touch $@

# The later installs are those that docs/robot.md prescribes for Ubuntu 24.04.
.venv-jazzy/.ready: requirements/jazzy.txt requirements/test.txt $(INTERFACES)
	PYENV_VERSION=3.12 $(JAZZY_PYTHON) -m venv --clear .venv-jazzy
	$(JAZZY) $(PIP_INSTALL) --no-compile -r requirements/jazzy.txt -r requirements/test.txt
	$(JAZZY) $(PIP_INSTALL) --no-compile numba "numpy<2" "coverage>=7.6.1"
	$(JAZZY) $(PIP_INSTALL) --no-compile rosbags "numpy<2"
	$(JAZZY) test/support/build_interfaces.py
	touch $@

.venv-arm/.ready: setup.py requirements/test.txt test/support/build_arm_python.py
	$(PYTHON) test/support/build_arm_python.py .venv-arm
	touch $@
