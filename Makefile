PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test lint

install: $(VENV)/.demo

demo: $(VENV)/.demo
	$(BIN)/python train.py fit --config demo.yaml --out runs/demo --overwrite

test: $(VENV)/.dev
	$(BIN)/pytest

# mypy does not follow the wheel's mapping of callbacks/ into the package, so that is checked beside it.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy tabconv_pl callbacks benchmarks train.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# A stamp for each set of extras. Byte-compiling all of PyTorch in advance would double the install time.
$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml CMakeLists.txt $(wildcard native/*) | $(BIN)/pip
	$(BIN)/pip install --no-compile --editable ".[$*]"
	touch $@
