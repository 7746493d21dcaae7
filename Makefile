# Each target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo flash test lint tiers clean

demo: .venv/has-report
	$(BIN)/neurotap demo --force

# make flash PORT=/dev/ttyACM0 CONFIG=node.toml; both may be left out.
flash: .venv/has-report
	$(BIN)/neurotap flash $(PORT) $(if $(CONFIG),--config "$(CONFIG)")

test: .venv/has-dev
	-@command -v npm >/dev/null && $(MAKE) --no-print-directory tests/node_modules
	$(BIN)/pytest -q -n auto --dist worksteal

lint: .venv/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Downloads what the emulator and ulab tests need. Without it, they are skipped.
tiers: .venv/has-dev tests/node_modules
	$(BIN)/python -m host_tools.emulator

tests/node_modules: tests/package.json
	npm install --prefix tests --no-package-lock --no-audit --no-fund --silent
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "neurotap needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

clean:
	rm -rf .venv tests/node_modules demo-output
