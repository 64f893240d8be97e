PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PEERS := r-cran-survival r-cran-mets r-cran-timereg r-cran-mass
TWO_WORKERS := -n 2 --dist worksteal

.PHONY: example test test-long test-versions test-lowest test-optimised test-slow lint docs refresh-docs wheel-test benchmark against gpu gpu-rehearsal validation

example: $(VENV)/.with-plot
	$(BIN)/python examples/cgd.py

test: $(VENV)/.with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q $(TWO_WORKERS) -m 'not long and not slow'

test-long: $(VENV)/.with-test $(VENV)/.with-peers
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q $(TWO_WORKERS) -m 'long and not slow'

# The others turn XLA's optimisation off. This repeats those that compile, as users have it, with
# one estimator for each family of equations.
FAMILIES := solve or bounded or gmm or mixed or efron or kernel or ghosh_lin or fine_gray or iptw \
	or while_alive or negative_binomial or win_ratio or shared_frailty or switching_mean
test-optimised: $(VENV)/.with-test
	XLA_FLAGS= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q $(TWO_WORKERS) tests/test_contract.py \
		tests/resampling/test_bootstrap.py tests/runtime/test_interpreter.py \
		-k '(xla or compiled) and (not test_contract or $(FAMILIES))'

# For other versions of the libraries: the quick tests that meet them directly. The models meet
# them in the docstrings' examples and the reference results.
QUICK := -q $(TWO_WORKERS) -m 'not long and not slow'
DIRECT := eejax $(addprefix tests/,equations parallel models/test_reference.py)

# A newer Python has the same pandas, so this leaves the tables to `test` and `test-lowest`.
test-versions: $(VENV)/.with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(QUICK) $(DIRECT) \
		-k 'not test_contract or numpy_and_xla and ($(FAMILIES))' \
		$(addprefix tests/,engine runtime tracing test_contract.py inference/test_influence.py \
		inference/test_jumps.py solvers/test_batches.py) --ignore tests/engine/test_hard_problems.py

# On the lowest versions that pyproject.toml allows, whose JAX is nearly that of `test`.
test-lowest: .venv-lowest/.with-test
	OPENBLAS_NUM_THREADS=1 .venv-lowest/bin/pytest $(QUICK) $(DIRECT) \
		$(addprefix tests/,data eventdata results simulate resampling/test_bootstrap.py) \
		$(addprefix tests/engine/test_,engine.py constraints.py cross_fit.py hard_problems.py)

.venv-lowest/.with-test: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/constraints.txt -e '.[test]'
	touch $@

test-slow: $(VENV)/.with-test
	XLA_FLAGS= $(BIN)/pytest -q $(TWO_WORKERS) -rP -m '' -o faulthandler_timeout=3600 \
		tests/models/test_statistics.py tests/models/test_reference.py tests/results/test_levels_by_simulation.py
	XLA_FLAGS= $(BIN)/pytest -q $(TWO_WORKERS) -rP -m slow -o faulthandler_timeout=3600 \
		--ignore tests/models/test_statistics.py --ignore tests/results/test_levels_by_simulation.py

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build

refresh-docs: $(VENV)/.with-test $(VENV)/.with-peers
	$(BIN)/python docs/tools/refresh.py

# The built wheel and the committed tree must each run the example from outside the checkout.
wheel-test:
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	$(PYTHON) -m venv "$$work/env"; cp examples/cgd.py "$$work"; cd "$$work"; \
	env/bin/pip wheel -q --no-deps "$(CURDIR)"; \
	env/bin/pip install -q eejax-*.whl; env/bin/python cgd.py; \
	env/bin/pip uninstall -qy eejax; \
	env/bin/pip install -q "git+file://$(CURDIR)"; env/bin/python cgd.py

benchmark: $(VENV)/.with-benchmark
	Rscript -e 'library(mets); library(MASS)' >/dev/null 2>&1 || { \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); $$sudo apt-get update && \
		$$sudo apt-get install -y --no-install-recommends $(PEERS); }
	if nvidia-smi -L >/dev/null 2>&1; then $(BIN)/pip install -q -e '.[cuda12]'; fi
	$(BIN)/python benchmarks/run.py $(SECTIONS)

against: $(VENV)/.with-benchmark
	$(BIN)/python benchmarks/against.py $(COMMIT)

# It installs nothing: it uses .venv if there is one, or else $(PYTHON) as it is.
gpu:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) benchmarks/gpu.py $(if $(OUTPUT),--output $(OUTPUT))

gpu-rehearsal: $(VENV)/.with-plot
	$(BIN)/python benchmarks/gpu.py --rehearse --output build/gpu-rehearsal.md

validation: $(VENV)/.with-learn
	$(BIN)/python validation/run.py $(PAPERS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
