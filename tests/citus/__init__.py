"""Tests and measurements on a Citus cluster. `make test-citus` and `make bench-citus` run them."""
