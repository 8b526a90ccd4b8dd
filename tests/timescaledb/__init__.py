"""Tests beside TimescaleDB. `make test-timescaledb` runs them."""
