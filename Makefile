# Each target sets up what it needs in a virtual environment of its own. No ROS install is used.
PYTHON ?= python3
find-python = $(firstword $(wildcard $(HOME)/.pyenv/versions/$(1).*/bin/python) python$(1))
PYTHON310 ?= $(call find-python,3.10)
PYTHON312 ?= $(call find-python,3.12)
VENV ?= .venv
PYTEST_ARGS ?=
# Test processes; 0 runs the tests in pytest's own. test/conftest.py keeps the ROS tests in one.
WORKERS ?= 2
PYTEST = OPENBLAS_NUM_THREADS=1 tools/loopback-only $(<D)/bin/python -m pytest -n $(WORKERS) --dist loadgroup
QUICK_TESTS = test/io test/mapping test/properties test/release test/stein test/test_docs.py \
	test/localization/test_likelihood.py

# A sourced ROS install must not mix with the ROS wheels.
unexport PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH RMW_IMPLEMENTATION
unexport LD_LIBRARY_PATH _ROS_WHEELS_BOOTSTRAP_COMPLETE

.PHONY: demo test test-quick lint test-compat test-jazzy test-py310 benchmark-node \
	benchmark-map-changes clean

demo: $(VENV)/.ready
	$(VENV)/bin/spfloc demo

test: $(VENV)-test/.ready
	$(PYTEST) $(PYTEST_ARGS)

test-quick: $(VENV)-test/.ready
	$(PYTEST) -m "not ros" $(QUICK_TESTS) $(PYTEST_ARGS)

lint: $(VENV)-test/.lint-ready
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/mypy
	$(<D)/bin/lint-imports

test-compat: test-jazzy test-py310

test-jazzy test-py310: test-%: $(VENV)-%/.ready
	$(PYTEST) $(PYTEST_ARGS)

benchmark-node: $(VENV)-test/.ready
	tools/loopback-only $(<D)/bin/python benchmarks/node.py

benchmark-map-changes: $(VENV)-test/.ready
	tools/loopback-only $(<D)/bin/python benchmarks/map_changes.py

clean:
	rm -rf $(VENV) $(VENV)-test $(VENV)-jazzy $(VENV)-py310 build *.egg-info

$(VENV)/.ready: setup.py
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -e .
	touch $@

# ros-venv,PYTHON,DISTRO,PIP_ARGUMENTS
define ros-venv
	tools/make-venv $(1) $(@D) $(2) $(3)
	$(@D)/bin/pip install -q -r tools/requirements-colcon.txt -e '.[test]' $(3)
	touch $@
endef
ROS_VENV_INPUTS = setup.py tools/make-venv tools/build-messages tools/requirements-colcon.txt \
	$(wildcard tools/messages/*/*/*)

$(VENV)-test/.ready: $(ROS_VENV_INPUTS)
	$(call ros-venv,$(PYTHON),kilted)

$(VENV)-jazzy/.ready: $(ROS_VENV_INPUTS) tools/constraints-ubuntu-24.04.txt
	$(call ros-venv,$(PYTHON312),jazzy,-c tools/constraints-ubuntu-24.04.txt)

$(VENV)-py310/.ready: $(ROS_VENV_INPUTS) tools/constraints-ubuntu-22.04.txt
	$(call ros-venv,$(PYTHON310),kilted,-c tools/constraints-ubuntu-22.04.txt)

$(VENV)-test/.lint-ready: $(VENV)-test/.ready tools/requirements-lint.txt
	$(@D)/bin/pip install -q -r tools/requirements-lint.txt
	touch $@
