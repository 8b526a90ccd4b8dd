# Each target is a line or two: the work is done by the scripts in pgrx-config/.

PG_CONFIG ?= pg_config
PG ?= 18
export PG DESTDIR

.PHONY: install dev

install:
	@pgrx-config/install "$(PG_CONFIG)"

dev:
	@pgrx-config/dev
