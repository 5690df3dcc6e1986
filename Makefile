PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test test-slow coverage lint docs diagrams bench clean

run: $(VENV)/.base
	@$(BIN)/mcx run

test: $(VENV)/.test
	$(BIN)/pytest -n auto -m "not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/.dev $(VENV)/.scion
	NODE_PATH=$(abspath $(VENV))/scion/node_modules $(BIN)/pytest -n 2 --dist loadgroup -m slow $(PYTEST_ARGS)

coverage: $(VENV)/.dev
	$(BIN)/pytest -n auto -m "not slow" --cov --cov-report=
	$(BIN)/pytest -m slow tests/render --cov --cov-append --cov-fail-under=95
	$(BIN)/coverage report --include='*/procedures/*/rules.py,*/procedures/*/client.py,*/procedures/migration/p*.py' --fail-under=100

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every page is written, since Sphinx drops the index entries of the others from the search.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build -a -W --keep-going -q -j auto -b html docs docs/_build/html

diagrams: $(VENV)/.docs
	$(BIN)/python -m mcx.render.diagrams.renew diagrams

# The commands are timed from their bytecode, as an installed wheel has it.
bench: $(VENV)/.dev
	$(BIN)/python -m compileall -q src
	@status=0; for script in benchmarks/bench_*.py; do \
	  echo "== $$script"; PYTHONPATH=. $(BIN)/python $$script || status=1; done; exit $$status

clean:
	rm -rf $(VENV) docs/_build dist .coverage

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.test $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) --editable ".[$*]"
	@touch $@

$(VENV)/.dev: $(VENV)/.test $(VENV)/.docs
	$(INSTALL) --editable ".[dev]"
	@touch $@

# An SCXML engine, to run the exported machines in. Without npm its test is skipped.
$(VENV)/.scion: | $(VENV)/.base
	if command -v npm >/dev/null; then npm install --prefix $(VENV)/scion --no-save --no-package-lock \
	  --ignore-scripts --silent @scion-scxml/scxml@4.3.27 && touch $@; fi
