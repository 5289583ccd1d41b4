# Every target sets up what it needs: see .ci/with-environment and docs/install.md.

RANKS ?= 2
WORKERS ?= 2
TIME_LIMIT ?= 900

# Followed by the extra of pyproject.toml that a command needs, and then the command.
WITH := bash .ci/with-environment
LIMITED := timeout --foreground --kill-after=10 $(TIME_LIMIT)
MPI_PYTEST := python -m pytest -q -p no:cacheprovider

.PHONY: help demo test paper bench docs lint clean
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-6s %s\n", $$1, $$2 }' Makefile

demo: ## Run the thermal block and the measured rod, into results/
	$(WITH) plot mpirun -n $(RANKS) python demos/tour.py
	$(WITH) plot mpirun -n $(RANKS) python demos/rod.py

test: lint ## Lint, then run the tests on 1, 2 and 3 ranks
	$(WITH) dev $(LIMITED) python -m pytest -q -n $(WORKERS) --dist worksteal
	$(WITH) dev $(LIMITED) mpirun -n 2 $(MPI_PYTEST) -m mpi
	$(WITH) dev $(LIMITED) mpirun -n 3 $(MPI_PYTEST) -m tiny

paper: ## Run the paper's experiment, into results/paper (ARGS=--small for a quick run)
	$(WITH) plot mpirun -n $(RANKS) python demos/paper/experiment.py $(ARGS)

bench: ## Run the benchmarks (ARGS=--help for the options)
	$(WITH) bench python benchmarks/run.py $(ARGS)

docs: ## Build the manual, into build/docs
	$(WITH) dev python docs/write_api.py
	$(WITH) dev python -m sphinx -q -W --keep-going --fresh-env -d build/doctrees docs build/docs

lint: ## Check style, types and the direction of imports
	$(WITH) dev python -m ruff check .
	$(WITH) dev python -m ruff format --check .
	$(WITH) dev python -m mypy
	$(WITH) dev lint-imports

clean: ## Remove builds and caches, but neither results/ nor the environments
	rm -rf build dist .*_cache
	find . -path './.venv*' -prune -o -name __pycache__ -prune -exec rm -rf {} +
