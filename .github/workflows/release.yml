name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  package:
    strategy:
      matrix:
        pg: [15, 16, 17, 18]
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    # Packages built on Debian 12 also load on distributions with a newer glibc.
    container: postgres:${{ matrix.pg }}-bookworm
    steps:
      - name: Install the build tools
        run: |
          apt-get update
          apt-get install -y --no-install-recommends build-essential ca-certificates clang curl git libclang-dev \
            pkg-config postgresql-server-dev-${{ matrix.pg }}
      - uses: actions/checkout@v4
      - name: Check that the tag is the version in Cargo.toml
        run: grep -qxF "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - run: make package PG_CONFIG=/usr/lib/postgresql/${{ matrix.pg }}/bin/pg_config
      - name: Create the extension from the package
        run: |
          dpkg --install dist/*.deb
          pg_virtualenv -v ${{ matrix.pg }} psql -c 'CREATE EXTENSION chunk_clearance'
      - uses: actions/upload-artifact@v4
        with:
          name: pg${{ matrix.pg }}-${{ matrix.runner }}
          path: dist/

  publish:
    needs: package
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - name: Draft the release
        env:
          GH_REPO: ${{ github.repository }}
          GH_TOKEN: ${{ github.token }}
        run: |
          sha256sum -- *.deb *.tar.gz >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --draft --generate-notes *.deb *.tar.gz SHA256SUMS
