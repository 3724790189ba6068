PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

CELLS ?= $(foreach network,resnet18 resnet34 nin,$(foreach data,c10 c100 mnist,$(network)_$(data)))
DATA ?= data
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
NATIVE_SOURCES := $(filter %.h %.c %.cpp,$(wildcard native/* native/*/* tests/native/* examples/* benchmarks/*))

.PHONY: install demo test lint web test-web reproduce cells

install: $(VENV)/.demo

demo: $(VENV)/.demo
	$(BIN)/python train.py fit --config demo.yaml --out runs/demo --overwrite

test: $(VENV)/.dev
	$(PYTEST)

# mypy does not follow the wheel's mapping of callbacks/ into the package, so that is checked beside it.
lint: $(VENV)/.dev web/node_modules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(NATIVE_SOURCES)
	$(BIN)/lint-imports
	$(BIN)/mypy tabconv_pl callbacks benchmarks docs train.py
	npm --prefix web run --silent lint

# The npm package and its page, in web/dist. Emscripten comes from conda-forge unless it is on the path.
web: export PATH := $(PATH):$(CURDIR)/build/emscripten/bin
web: web/node_modules
	command -v emcmake || micromamba create --quiet --yes --prefix "$(CURDIR)/build/emscripten" --channel conda-forge emscripten=4.0.9
	emcmake cmake -S . -B build/web
	cmake --build build/web --parallel 2
	rm -rf web/dist
	npm --prefix web run --silent build
	cp -R build/web/modules web/page/. LICENSE web/dist

test-web: web $(VENV)/.dev
	$(BIN)/pip install --quiet playwright
	$(BIN)/pytest tests/web

web/node_modules: web/package-lock.json
	npm --prefix web ci --no-audit --no-fund
	touch $@

# Runs the paper's sweeps and rewrites docs/paper.md; run it again to resume. It trains the baselines that `cells` has not.
reproduce: $(VENV)/.dev
	set -e; for cell in $(CELLS); do \
	  run=runs/$$cell/fit; given="--config $$cell.yaml --out runs/$$cell/paper"; \
	  test ! -e $$run/report.json || given="$$given --weights $$run/checkpoints/last.ckpt"; \
	  test $$cell != resnet18_c10 || given="$$given --config paper_sweep.yaml --grid.encoder=[lsh,tree]"; \
	  given="$$given --config paper_m_sweep.yaml"; \
	  case $$cell in nin_*) given="$$given --data.test_images 500";; esac; \
	  $(BIN)/tabconv sweep $$given --data.root "$(DATA)" $(ARGS); \
	  mkdir -p results/paper/$$cell; cp runs/$$cell/paper/points/*.json results/paper/$$cell; \
	done
	$(BIN)/python benchmarks/paper_page.py

# Runs `fit` with each cell's config and rewrites the table in docs/results.md.
cells: $(VENV)/.dev
	set -e; for cell in $(CELLS); do \
	  run=runs/$$cell/fit; config=$${cell}_finer.yaml; test -e configs/$$config || config=$$cell.yaml; \
	  test -e $$run/report.json || $(BIN)/tabconv fit --config $$config --out $$run --data.root "$(DATA)" $(ARGS); \
	  cp $$run/report.json results/cells/$$cell.json; \
	done
	$(BIN)/python benchmarks/cells_table.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# A stamp for each set of extras. Byte-compiling all of PyTorch in advance would double the install time.
$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml CMakeLists.txt $(wildcard native/* native/*/*) | $(BIN)/pip
	$(BIN)/pip install --no-compile --editable ".[$*]"
	test $* != dev || $(BIN)/pip install --no-compile --no-deps openvino  # without its telemetry package
	touch $@
