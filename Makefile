PYTHON ?= python3
PORT ?= 19092
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: install demo test lint chaos interop bench kafka schemas

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) -e '.[dev]'
	touch $@

demo: .venv/installed
	$(BIN)/flexwatch demo

# One more than the cores of CI, as the tests on Kafka spend much of their time waiting.
# Starting those first makes the suite slower.
test: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos: .venv/installed-dev
	CHAOS_ROUNDS=60 REQUIRE_SERVICES=1 $(BIN)/pytest -s tests/streams/worker/test_chaos.py

VTN ?= build/vtn

$(VTN)/bin/openleadr-vtn: tests/support/build_vtn.sh
	tests/support/build_vtn.sh $(VTN)

interop: .venv/installed-dev $(VTN)/bin/openleadr-vtn
	OPENLEADR_VTN=$(abspath $(VTN))/bin/openleadr-vtn REQUIRE_SERVICES=1 \
		$(BIN)/pytest tests/streams/bridges/test_openadr.py

bench: .venv/installed
	$(BIN)/python -m benchmarks.throughput $(if $(AGAINST),--against $(AGAINST))

kafka: .venv/installed
	deploy/kafka/run.sh $(PORT)

schemas: .venv/installed
	$(BIN)/python -m schemas.documents docs
