# Each target sets up what it needs in $(VENV).
PYTHON = python3
VENV = .venv
BIN = $(VENV)/bin
# The workers already fill the cores, and BLAS threads on top of them only wait for each other.
ONE_THREAD = OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1
PYTEST = $(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 2

.PHONY: demo test test-long lint format docs tutorials jupyter

demo: $(VENV)/.installed-plot
	$(BIN)/python tutorials/demo.py

test: $(VENV)/.installed-test
	$(PYTEST) --dist loadfile $(ARGS)

test-long: $(VENV)/.installed-test
	$(PYTEST) tests/accuracy -m long --dist loadgroup $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tests/project/test_typed_script.py

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs docs/_build

tutorials: $(VENV)/.installed-tutorials
	$(BIN)/python tutorials/run.py $(ARGS)

jupyter: $(VENV)/.installed-jupyter
	$(BIN)/jupyter lab tutorials

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra. The start-up hook is copied, so editing it needs a reinstall.
$(VENV)/.installed-%: pyproject.toml $(wildcard autoload/*.py autoload/*.pth) | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable ".[$*]"
	touch $@
