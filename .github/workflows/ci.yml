name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    strategy:
      matrix:
        command: [.ci/run, make test-released, make test-pgrx test-tools]
    runs-on: ubuntu-24.04
    # Debian 12 packages PostgreSQL 15, the oldest version supported.
    container:
      image: rust:1.95-bookworm
      options: --init --shm-size=1g
    timeout-minutes: 90
    env:
      CC_HOME: /var/tmp/chunk_clearance
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - name: Let git read a checkout that the container's user does not own
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/cache@v4
        with:
          path: |
            /var/tmp/chunk_clearance/postgres
            /var/tmp/chunk_clearance/target
            /var/tmp/chunk_clearance/venv
          key: cache-${{ hashFiles('Cargo.lock', 'pgrx-config/versions.sh', 'pgrx-config/requirements-*.txt') }}
      - run: ${{ matrix.command }}
