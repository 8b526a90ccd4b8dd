# PostgreSQL with pgvector and chunk_clearance:  docker build --build-arg PG=18 --tag chunk_clearance .
ARG PG=18

FROM rust:1.95-slim-bookworm AS rust

FROM pgvector/pgvector:pg${PG}-bookworm AS build
ARG PG
ENV CARGO_HOME=/usr/local/cargo RUSTUP_HOME=/usr/local/rustup PATH=/usr/local/cargo/bin:$PATH
COPY --from=rust /usr/local/cargo /usr/local/cargo
COPY --from=rust /usr/local/rustup /usr/local/rustup
# The compilers are installed here, because make will not upgrade the image's packages for them.
RUN apt-get update \
    && apt-get install -y --no-install-recommends build-essential ca-certificates clang libclang-dev pkg-config \
        "postgresql-server-dev-$PG"
WORKDIR /source
COPY Cargo.toml Cargo.lock Makefile build.rs chunk_clearance.control ./
COPY pgrx-config pgrx-config
COPY sql sql
COPY src src
RUN make install PG_CONFIG="/usr/lib/postgresql/$PG/bin/pg_config" DESTDIR=/staged

FROM pgvector/pgvector:pg${PG}-bookworm
COPY --from=build /staged/ /
