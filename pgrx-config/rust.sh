# shellcheck shell=bash
# Sourced after common.sh by the scripts that run cargo.

rust_is_new_enough() {
    local version
    version=$(cd "$CHECKOUT" && RUSTUP_AUTO_INSTALL=0 cargo --version 2>/dev/null) || return
    at_least "$(cut -d' ' -f2 <<<"$version")" "$(cargo_field rust-version)"
}

install_rustup() {
    say "Installing rustup from https://sh.rustup.rs into ${CARGO_HOME:-$HOME/.cargo}"
    have curl || "$SCRIPTS/setup-system" download
    curl --proto '=https' --silent --show-error --fail https://sh.rustup.rs |
        sh -s -- -y --no-modify-path --default-toolchain none >&2
}

# Puts a new enough cargo on PATH. The user's default toolchain is never changed.
use_rust() {
    rust_is_new_enough && return
    PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    rust_is_new_enough && return
    export RUSTUP_TOOLCHAIN=$PINNED_RUST
    rust_is_new_enough && return

    may_install "Rust $PINNED_RUST, with rustup" ||
        die "Rust $(cargo_field rust-version) or later is needed" "Install it, put cargo on PATH, and try again."
    if have rustup || install_rustup; then
        rustup toolchain install "$PINNED_RUST" --profile minimal --component clippy,rustfmt --no-self-update >&2 || true
    fi
    hash -r
    rust_is_new_enough || die "Rust $(cargo_field rust-version) or later is needed, and rustup could not install it" \
        "Install Rust by other means, put cargo on PATH, and try again."
}

# A server that was built for glibc before 2.26, as conda-forge's is, wants a header that later ones lack.
supply_xlocale() {
    grep --quiet '^#define HAVE_XLOCALE_H' "$("$1" --includedir-server)/pg_config.h" || return 0
    [[ ! -f /usr/include/xlocale.h ]] || return 0
    mkdir -p "$CC_HOME/include"
    [[ -s $CC_HOME/include/xlocale.h ]] || echo '#include <locale.h>' >"$CC_HOME/include/xlocale.h"
    export C_INCLUDE_PATH=${C_INCLUDE_PATH:+$C_INCLUDE_PATH:}$CC_HOME/include
}

# Prepares cargo to compile this checkout against the given pg_config, and sets $CARGO_FLAGS.
# Holds the build lock until the calling script exits.
use_cargo_for() {
    local major sources
    major=$(major_of "$1")
    [[ -f $("$1" --includedir-server)/postgres.h ]] || die "the headers of PostgreSQL $major are not installed" \
        "On Debian and Ubuntu they are in postgresql-server-dev-$major."
    "$SCRIPTS/setup-system" build
    use_rust
    lock build
    supply_xlocale "$1"

    # pgrx generates its bindings again whenever this path changes, so copies of one server share a path.
    PGRX_PG_CONFIG_PATH=$CC_HOME/postgres/$major/bin/pg_config
    if ! cmp --silent "${1%/bin/pg_config}/origin" "$CC_HOME/postgres/$major/origin"; then
        PGRX_PG_CONFIG_PATH=$(realpath --no-symlinks "$(command -v "$1")")
    fi
    # See build.rs.
    export CC_SQL_APART=1
    export PGRX_PG_CONFIG_PATH CARGO_TARGET_DIR=$CC_HOME/target/$major
    # shellcheck disable=SC2034
    CARGO_FLAGS=(--profile "$PROFILE" --locked --no-default-features --features "pg$major")
    cd "$CHECKOUT" || exit
    mkdir -p "$CARGO_TARGET_DIR"

    # Cargo goes by modification times, so it would take another checkout's newer output for this one's.
    sources=$({ pwd && find Cargo.toml build.rs src sql/update.sql -type f -print0 | sort -z | xargs -0 sha256sum; } | digest)
    if ! stamp_is "$CARGO_TARGET_DIR/sources" "$sources"; then
        rm -rf "$CARGO_TARGET_DIR"/*/.fingerprint/chunk_clearance-*
        echo "$sources" >"$CARGO_TARGET_DIR/sources"
    fi
}
