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
      - name: Bring the image up to date, since make installs nothing that would upgrade a package
        run: apt-get update && apt-get upgrade -y
      - uses: actions/cache@v4
        with:
          path: |
            /var/tmp/chunk_clearance/postgres/18
            /var/tmp/chunk_clearance/target
            /var/tmp/chunk_clearance/venv
          key: cache-${{ hashFiles('Cargo.lock', 'pgrx-config/versions.sh', 'pgrx-config/requirements-*.txt') }}
      - run: .ci/run
