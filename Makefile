# Every target does the set-up that it needs. PYTHON=/path/to/python3 chooses the interpreter.

BIN := .venv/bin
DRAGONFLY := .venv/dragonfly
MPICH := .venv/mpich
SHELL_SCRIPTS := .ci/run $(wildcard scripts/*.sh jobs/*.sbatch)

.NOTPARALLEL:
.PHONY: help setup demo test lint manual settings-page test-slurm test-nodes test-mpich check-install check-oldest
.PHONY: fuzz paper bench orienting-chart accuracy blind patterns measured big-write test-narrow

help: ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F '|' '{ printf "make %-16s %s\n", $$1, $$2 }'

setup: ## install MPI, FFTW and parallel HDF5 if they are missing, and build .venv
	@bash scripts/setup.sh

demo: setup ## simulate shots, solve them on two ranks and compare the map with the truth
	@bash scripts/demo.sh

test: ## lint, then test on one process and on 2, 3 and 5 ranks
	@bash scripts/setup.sh test lint
	@$(MAKE) --no-print-directory lint
	@bash scripts/test.sh

test-narrow: ## the tests with the vectors held to AVX2, then to plain x86-64
	@bash scripts/setup.sh test
	@bash scripts/test_narrow.sh $(ARGS)

lint: ## ruff, mypy, the rule on imports, shellcheck, the manual's links
	@bash scripts/setup.sh lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck -x $(SHELL_SCRIPTS)
	@$(MAKE) --no-print-directory manual

manual: ## build the manual in out/manual, and check its links
	@bash scripts/setup.sh lint
	$(BIN)/mkdocs build --quiet --strict --config-file configs/mkdocs.yml

settings-page: setup ## write docs/settings.md and docs/commands.md from the docstrings and the flags
	$(BIN)/python scripts/settings_page.py
	$(BIN)/python scripts/commands_page.py

test-slurm: ## run the templates in jobs/, and interactive shells, under a private SLURM on loopback
	@bash scripts/setup.sh test
	@bash scripts/test_slurm.sh

test-nodes: ## as root, run jobs over TCP between nodes that are namespaces of this machine
	@bash scripts/setup.sh test
	@bash scripts/test_nodes.sh

test-mpich: ## test under conda-forge's MPICH, and move checkpoints between it and Open MPI
	@bash scripts/setup.sh test
	@bash scripts/install_mpich.sh $(MPICH)
	@bash scripts/test_mpich.sh $(MPICH)

check-install: setup ## install a wheel and a git URL in new environments, and solve with each
	@bash scripts/check_install.sh

check-oldest: ## install the oldest allowed version of each dependency, and test with them
	@bash scripts/check_oldest.sh

fuzz: ## read thousands of damaged files of each kind
	@bash scripts/setup.sh test
	$(BIN)/python benchmarks/fuzz.py $(ARGS)

paper: ## repeat the experiments of the 2004 paper
	@bash scripts/setup.sh
	$(BIN)/python benchmarks/paper/run.py $(ARGS)

bench: ## measure speed beside other programs
	@bash scripts/setup.sh bench
	@bash scripts/install_dragonfly.sh $(DRAGONFLY)
	PYTHONPATH=$(DRAGONFLY) $(BIN)/python benchmarks/speed.py $(ARGS)

orienting-chart: setup ## chart where orienting works, beside Dragonfly
	@bash scripts/install_dragonfly.sh $(DRAGONFLY)
	PYTHONPATH=$(DRAGONFLY) $(BIN)/python benchmarks/orienting_chart.py $(ARGS)

accuracy: setup ## measure accuracy on simulated shots
	$(BIN)/python benchmarks/accuracy.py $(ARGS)

blind: setup ## test the verdict and the resolution on 380 randomly drawn experiments
	$(BIN)/python benchmarks/blind/run.py $(ARGS)

patterns: setup ## measure accuracy on single CCD frames of solid particles
	$(BIN)/python benchmarks/patterns.py $(ARGS)

measured: setup ## solve the measured data sets in DATA=FOLDER, for one table and one page of slices
	@test -n "$$DATA" || { echo "Name the folder that holds the sets: make measured DATA=FOLDER" >&2; exit 2; }
	$(BIN)/python benchmarks/measured.py "$$DATA" $(ARGS)

big-write: setup ## write over 2 GiB from each of two ranks through MPI-IO, and check it
	bash scripts/launch.sh 2 $(BIN)/python benchmarks/big_write.py $(ARGS)
