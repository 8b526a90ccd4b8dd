# The work is done by the scripts in pgrx-config/. `make help` lists the targets.

PG_CONFIG ?= pg_config
PG ?= 18
SIZE ?= full
export PG DESTDIR PROFILE INSTALL_DEPS

RUN := pgrx-config/run

.PHONY: help install package demo psql stop setup dev test test-all test-valgrind test-pgrx test-citus test-timescaledb test-pg-textsearch bench-citus lint format bench soak
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-13s %s\n", $$1, $$2 }' Makefile

install: ## Build and install into your PostgreSQL [PG_CONFIG=path] [DESTDIR=folder] [INSTALL_DEPS=no]
	@pgrx-config/install "$(PG_CONFIG)"

package: ## Build a .deb and a tarball in dist/ [PG_CONFIG=path] [DIST=folder]
	@pgrx-config/package "$(PG_CONFIG)" "$(or $(DIST),dist)"

demo: dev ## Start a throw-away server and show the extension at work [DOCS=folder]
	@pgrx-config/setup-venv demo
	@$(if $(DOCS),,pgrx-config/setup-system manual)
	@$(RUN) python -m demo start $(if $(DOCS),--docs "$(DOCS)")

psql: ## Connect to the demo's server
	@$(RUN) python -m demo psql

stop: ## Stop the demo's server and delete its data
	@$(RUN) python -m demo stop

setup: ## Install what the tests and linters need
	@pgrx-config/setup-system build python manual test lint
	@pgrx-config/setup-venv test
	@pgrx-config/setup-open-webui

dev: ## Build and install into this checkout's cached PostgreSQL [PG=18] [PROFILE=quick]
	@pgrx-config/dev

test: setup ## Test on the newest PostgreSQL, without the slow suites [TESTS=pytest arguments]
	@pgrx-config/test

test-all: setup ## Run every suite, the older versions, and some tests under Valgrind [VERSIONS="18 15"] [TESTS=pytest arguments]
	@pgrx-config/setup-tools
	@pgrx-config/test --all

test-valgrind: setup dev ## Only its tests under Valgrind [TESTS=pytest arguments]
	@pgrx-config/valgrind

test-pgrx: setup dev ## Check that cargo-pgrx gives the same extension (the first run compiles it)
	@pgrx-config/setup-cargo-pgrx
	@$(RUN) pytest tests/releases/check_pgrx.py

test-citus: setup ## Install into a PostgreSQL that has Citus, and test on a cluster PG_CONFIG=path [TESTS=pytest arguments]
	@pgrx-config/with-server "$(PG_CONFIG)" citus sh -c 'pytest tests/citus $(TESTS)'

test-timescaledb: setup ## Install into a PostgreSQL that has TimescaleDB, and test beside it PG_CONFIG=path [TESTS=pytest arguments]
	@pgrx-config/with-server "$(PG_CONFIG)" timescaledb sh -c 'pytest tests/timescaledb $(TESTS)'

test-pg-textsearch: setup ## The same for pg_textsearch PG_CONFIG=path [TESTS=pytest arguments]
	@pgrx-config/with-server "$(PG_CONFIG)" pg_textsearch sh -c 'pytest tests/pg_textsearch $(TESTS)'

bench-citus: setup ## Install into a PostgreSQL that has Citus, and measure what protection costs there PG_CONFIG=path
	@pgrx-config/with-server "$(PG_CONFIG)" citus python -m citus.bench

lint: setup ## Check formatting, lints and types
	@pgrx-config/lint

format: setup ## Reformat the Rust and the Python
	@pgrx-config/lint --format

bench: setup dev ## Run the benchmark [SIZE=quick]
	@$(RUN) python -m throwaway.pgvector
	@$(RUN) python -m bench --size "$(SIZE)"

soak: setup dev ## Compare with the reference model at length
	@$(RUN) python -m reference
