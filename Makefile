PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: demo test test-sweeps test-vcan test-lowest test-faults lint docs bench soak picture dbc clean

demo: .venv/.base
	$(BIN)/ebse-can demo $(ARGS)

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not sweep" $(ARGS)

test-sweeps: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m sweep $(ARGS)

# The tests that need SocketCAN or systemd, in a guest. There, a skip counts as a failure.
test-vcan: .venv/.dev
	$(BIN)/python -m tests.deploy_page build/service
	.ci/with-vcan --systemd $(BIN)/pytest -m vcan -v -p no:cacheprovider --color=no $(ARGS)

# A quick part of the tests, which reaches every library, on the lowest versions that we allow.
LOWEST_TESTS := tests/compat tests/wire tests/bus tests/logs tests/databases tests/report \
  tests/network/test_reproducible.py \
  tests/design/test_design.py::test_lemma_1_on_the_shipped_networks \
  tests/design/test_design.py::test_tune_switches_between_the_rules \
  tests/drivers tests/devices/test_enabling.py tests/daemon/test_daemon.py::test_a_supervised_agent_from_its_own_file

test-lowest: build/lowest/.installed
	build/lowest/bin/python -m pytest -p no:cacheprovider -m "not sweep" $(or $(ARGS),$(LOWEST_TESTS))

test-faults: .venv/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.schedules $(or $(ARGS),0 20000)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	clang-format --dry-run --Werror $(shell git ls-files '*.[ch]')

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

soak: .venv/.base
	$(BIN)/python -m benchmarks soak

picture: .venv/.dev
	$(BIN)/python -m benchmarks.picture

dbc: .venv/.base
	for file in configs/*.toml; do $(BIN)/ebse-can dbc $$file --out dbc/$$(basename $$file .toml).dbc; done

clean:
	rm -rf .venv build *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ebse-can needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

build/lowest/.installed: pyproject.toml .ci/lowest
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) .ci/lowest >$(@D)/pins.txt
	$(@D)/bin/pip install --quiet --disable-pip-version-check -r $(@D)/pins.txt -e . \
	  hypothesis pytest pytest-asyncio
	@touch $@

.venv/.base: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv. This takes a minute or two, once."
	$(PIP) -e .
	@$(BIN)/python -m compileall -q ebse_can
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv. This takes a few minutes, once."
	$(PIP) -e '.[$*]'
	@$(BIN)/python -m compileall -q ebse_can
	@touch $@ .venv/.base
