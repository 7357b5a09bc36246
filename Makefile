PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The two workers fill two cores, and OpenBLAS's idle threads would spin against them.
# In the order of collection the short docstring examples come last, so both finish together.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder

.PHONY: demo quick test validate test-leaks docs pictures lint bench lab notebooks

demo: $(VENV)/.has-core
	$(BIN)/jaxstrang paper seven-circles --out figures

quick: $(VENV)/.has-test
	$(PYTEST) --quick -m "not validation and not exhaustive" tests $(ARGS)

test: $(VENV)/.has-test
	$(PYTEST) --ignore tests/test_docs.py -m "not validation and not exhaustive" $(ARGS)

validate: $(VENV)/.has-test
	$(PYTEST) -m validation tests $(ARGS)

test-leaks: $(VENV)/.has-test
	JAX_CHECK_TRACER_LEAKS=1 $(PYTEST) $(ARGS)

docs: $(VENV)/.has-test
	$(PYTEST) --dist load tests/test_docs.py
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

pictures: $(VENV)/.has-test
	$(BIN)/python docs/make_pictures.py
	cd docs/images && $(abspath $(BIN))/python ../../examples/gallery.py

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: $(VENV)/.has-lab
	$(BIN)/jupyter lab notebooks

notebooks: $(VENV)/.has-test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
