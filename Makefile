PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick test-database test-grafana lint speed docs pins

demo: .venv/.installed
	$(BIN)/iesd demo

test: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --dist loadfile

test-quick: .venv/.installed-dev
	NO_SERVERS=1 $(BIN)/pytest -q -n auto --dist loadfile -m "not slow" -rf

# Needs TEST_INFLUXDB_URL; see CONTRIBUTING.md.
test-database: .venv/.installed-dev
	test -n "$$TEST_INFLUXDB_URL" || { echo "Set TEST_INFLUXDB_URL; see CONTRIBUTING.md"; exit 2; }
	$(BIN)/pytest -q -k given_server

# Needs TEST_GRAFANA_URL; see CONTRIBUTING.md.
test-grafana: .venv/.installed-dev
	test -n "$$TEST_GRAFANA_URL" || { echo "Set TEST_GRAFANA_URL; see CONTRIBUTING.md"; exit 2; }
	$(BIN)/pytest -q tests/deploy/test_real_grafana.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m tests.device_classes

speed: .venv/.installed-dev
	test -x .venv-peers/bin/pip || $(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q --disable-pip-version-check -r tests/benchmarks/peers.txt
	$(BIN)/python tests/benchmarks/engines.py --peer-python .venv-peers/bin/python
	$(BIN)/python tests/benchmarks/speed.py --peer-python .venv-peers/bin/python

# Writes the generated files anew, then builds the manual into site/.
docs: .venv/.installed-dev
	$(BIN)/python -m daemon.settings.reference
	$(BIN)/python -m deploy.version
	$(BIN)/mkdocs build --strict

# Needs uv. Run it after a change to the dependencies in pyproject.toml.
pins:
	uv pip compile -q pyproject.toml --universal --python-version 3.11 --no-header --no-annotate --all-extras -o requirements.txt

.venv/.installed: pyproject.toml requirements.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check -c requirements.txt -e .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/pip install -q --disable-pip-version-check -c requirements.txt -e '.[dev]'
	touch $@
