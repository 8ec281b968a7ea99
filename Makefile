PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo compile quick test test-pure soak fuzz lint docs bench load

demo: $(VENV)/.run
	$(BIN)/cellgate demo $(ARGS)

compile: $(VENV)/.compile
	$(BIN)/python -m tools.compile

# Pure logic, and the data plane's tests that wait for no time-out.
QUICK := tests/test_imports.py tests/http tests/config tests/pki tests/cells tests/catalog/test_arbitration.py \
  $(addprefix tests/admission/test_,budgets.py cost.py seats.py) tests/auth/test_tokens.py tests/notify/test_rules.py \
  $(addprefix tests/policy/test_,cors.py routes.py) $(addprefix tests/records/test_,recorder.py verify.py) \
  $(addprefix tests/proxy/test_,cells.py framing.py malformed.py pacer.py passthrough.py pool.py uploads.py websocket.py) \
  tests/isolation/test_headers.py tests/docs --ignore tests/docs/test_tutorial.py --ignore tests/cells/mcp/test_sdk.py

quick: lint
	$(BIN)/pytest --numprocesses 2 $(QUICK) $(ARGS)

test: $(VENV)/.dev
	@$(BIN)/python -m tools.compile || echo "Cellgate could not be compiled, so the tests run in pure Python."
	$(BIN)/pytest --numprocesses 2 $(ARGS)

test-pure: $(VENV)/.dev
	CELLGATE_PURE_PYTHON=1 $(BIN)/pytest --numprocesses 2 \
		$(addprefix tests/,http http2 proxy sidecar cells auth admission isolation policy telemetry) $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python -m tools.reference

soak: $(VENV)/.dev compile
	$(BIN)/python -m tests.soak $(ARGS)

fuzz: $(VENV)/.fuzz
	CELLGATE_PURE_PYTHON=1 $(BIN)/python -m tests.fuzz $(ARGS)
	$(BIN)/python -m tests.fuzz.sanitizer

bench: $(VENV)/.bench compile
	$(BIN)/python -m loadtest.bench $(ARGS)

load: $(VENV)/.load
	$(BIN)/python -m loadtest.load $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

$(addprefix $(VENV)/.,dev compile bench fuzz load): $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	@touch $@
