PYTHON ?= python3
VENV := .venv
INSTALL := $(VENV)/bin/python -m pip install --constraint constraints.txt --editable

.PHONY: run test check

run: $(VENV)/.ready-to-run
	$(VENV)/bin/zoplan run cheetah-run

# The tests start many processes, each of which would else compile zoplan's source anew.
test: $(VENV)/.ready
	PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

check: $(VENV)/.ready
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.ready-to-run: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) .
	touch $@

# The tests and checks also need Ray, Warp, Playwright, ROS and the example robots.
$(VENV)/.ready: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) ".[dev]"
	touch $(VENV)/.ready-to-run $@
