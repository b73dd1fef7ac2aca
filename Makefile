PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: setup demo docs test quick floors lint bench

setup: .venv/.ready

.venv/.ready: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/orchestrator run demo --out demo-result
	@echo
	@echo "Look at  demo-result/report.html    the equations, what binds, and the price of safety"
	@echo "         configs/demo.yaml          the whole study"
	@echo "Next     docs/tutorial.md           your own simulator, in twenty minutes"
	@echo "         $(BIN)/orchestrator ui  the run, in MLflow"

# The manual as a site. A broken link fails it.
docs: setup
	rm -rf build/manual && mkdir -p build/manual
	cp -R README.md CHANGELOG.md LICENSE configs docs examples build/manual
	$(BIN)/mkdocs build
	@echo "To read it, with search: $(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site"

test: setup
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

# Lint, and the tests that need neither Ray nor MLflow.
quick: lint
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --quick --quiet -rfE

# The tests on the oldest releases that pyproject.toml allows, in an environment of their own.
# Only some, beside the pinned releases of the rest: make floors ONLY="typer lightgbm" TESTS=tests/cli
FLOORS := build/floors
floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	$(PYTHON) .ci/floors.py $(ONLY) > $(FLOORS)/constraints.txt
	$(FLOORS)/bin/python -m pip install --quiet --constraint $(FLOORS)/constraints.txt \
		--editable '.[dev,examples]'
	$(FLOORS)/bin/python -m pytest --numprocesses 2 --dist loadfile $(TESTS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# All of them, or some: make bench ONLY="labelling decisions"
bench: setup
	$(INSTALL) --editable '.[dev,bench]'
	$(BIN)/python -m benchmarks $(ONLY)
