# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
ARGS ?=

.PHONY: demo kafka-demo check-deploy test lint bench soak validation .programs .compiled

demo: .venv/with-parquet
	$(BIN)/rdr-sim demo $(ARGS)

kafka-demo: .venv/with-test
	$(BIN)/python -m tests.support.programs java mvn
	$(BIN)/python -m tests.support.kafka.demo

test: .venv/with-test
	$(MAKE) --no-print-directory -j 2 .programs .compiled
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

.programs:
	$(BIN)/python -m tests.support.programs
	$(BIN)/python -m tests.support.java

.compiled:
	$(BIN)/python -m tests.support.compile

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-deploy: .venv/with-test
	$(BIN)/python -m tests.support.programs
	$(BIN)/pytest $(wildcard tests/deploy/*.py) $(ARGS)

bench: .venv/with-bench
	$(BIN)/python -m tests.support.programs java mvn mosquitto
	$(BIN)/python -m benchmarks $(ARGS)

soak: .venv/with-test
	$(BIN)/python -m tests.support.programs java mvn
	$(BIN)/python -m benchmarks $(basename $(notdir $(wildcard benchmarks/soak_*.py)))

validation: .venv/with-parquet
	$(BIN)/rdr-sim validate $(ARGS)

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"rdr-stream needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
