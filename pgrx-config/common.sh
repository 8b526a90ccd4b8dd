# shellcheck shell=bash disable=SC2034
# Sourced by every script: messages, locks, and the layout of the cache.
#
# Nothing is written inside the checkout. $CC_HOME holds:
#   postgres/<major>/        pristine servers, which builds take their headers from
#   checkouts/<id>/<major>/  hard-linked copies of those, with one checkout's extension installed
#   target/<major>/          cargo's output, shared by all checkouts
#   unpacked/<name>/         the distribution's packages that are used without being installed
#   apt/  cargo-pgrx/  conda/  include/  venv/  servers/  locks/  tmp/

set -euo pipefail
shopt -s inherit_errexit nullglob

# The servers may run as another user, who has to read what is installed.
umask 022

SCRIPTS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd -P)
CHECKOUT=$(dirname "$SCRIPTS")
# shellcheck source=versions.sh
source "$SCRIPTS/versions.sh"

say() { printf '==> %s\n' "$*" >&2; }

die() {
    printf 'error: %s\n' "$1" >&2
    [[ $# -lt 2 ]] || printf 'hint: %s\n' "$2" >&2
    exit 1
}

# Says what is about to be installed outside the cache, and fails if the user has ruled that out.
may_install() {
    if [[ $INSTALL_DEPS == no ]]; then
        say "Not installing, since INSTALL_DEPS=no: $1"
        return 1
    fi
    say "About to install on this machine: $1"
    say "With INSTALL_DEPS=no, make installs no package and no toolchain"
    if [[ -t 0 && -t 2 ]]; then
        say "Going on in 5 seconds; press Ctrl-C to stop"
        sleep 5
    fi
}

have() { command -v "$1" >/dev/null; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        have sudo || die "this needs root, and sudo is not installed: $*" "Run that as root, then try again."
        sudo "$@"
    fi
}

# at_least VERSION MINIMUM
at_least() { printf '%s\n' "$2" "$1" | sort --version-sort --check=quiet; }

digest() { sha256sum | cut -c1-16; }

# A stamp is a file that records what a finished step was made from.
stamp_is() { [[ -f $1 && $(<"$1") == "$2" ]]; }

# Holds the named lock until the calling script exits.
lock() {
    local fd
    exec {fd}>"$CC_HOME/locks/$1"
    flock --nonblock "$fd" && return
    say "Waiting for another $1 to finish"
    flock "$fd"
}

# Sets $SCRATCH to a directory that is removed when the calling script exits.
make_scratch() {
    SCRATCH=$(mktemp -d "$CC_HOME/tmp/XXXXXXXX")
    trap 'rm -rf "$SCRATCH"' EXIT
}

# Makes a Python environment with pip, even where Python has no ensurepip. See setup-system.
make_venv() {
    local wheels=("$CC_HOME"/unpacked/pip/usr/share/python-wheels/pip-*.whl)
    if ((${#wheels[@]} == 0)); then
        python3 -m venv --clear "$1"
    else
        python3 -m venv --clear --without-pip "$1"
        "$1/bin/python" "${wheels[0]}/pip" install --quiet --no-index "${wheels[0]}" >&2
    fi
}

# Prints a string field of Cargo.toml's [package] table.
cargo_field() { sed -n "/^\[package\]/,/^\[/s/^$1 *= *\"\(.*\)\"/\1/p" "$CHECKOUT/Cargo.toml"; }

# Prints the major version that a pg_config describes, if the extension supports it.
major_of() {
    local major
    have "$1" || die "cannot run \"$1\"" "Give the path of your server's pg_config, as PG_CONFIG=/path/to/pg_config."
    major=$("$1" --version | sed -n 's/^PostgreSQL \([0-9]*\).*/\1/p')
    ((major >= OLDEST_PG && major <= NEWEST_PG)) ||
        die "\"$1\" is for PostgreSQL ${major:-of an unknown version}, not $OLDEST_PG to $NEWEST_PG"
    echo "$major"
}

# Programs are run from the cache, so nobody else may have made it or be able to write to it.
open_cache() {
    CC_HOME=${CC_HOME:-/var/tmp/chunk_clearance-$EUID}
    local hint="Set CC_HOME to a directory of your own."
    mkdir -p "$CC_HOME"
    [[ -O $CC_HOME && $(stat -c %u "${CC_HOME%/}") == "$EUID" ]] || die "$CC_HOME belongs to another user" "$hint"
    CC_HOME=$(realpath "$CC_HOME")
    [[ -z $(find "$CC_HOME" -maxdepth 0 -perm /022) ]] || die "other users can write to $CC_HOME" "$hint"
    mkdir -p "$CC_HOME"/{checkouts,locks,postgres,servers,target,tmp}
    export CC_HOME
}

open_cache
INSTALL_DEPS=${INSTALL_DEPS:-yes}
[[ $INSTALL_DEPS =~ ^(yes|no)$ ]] || die "INSTALL_DEPS must be yes or no, not \"$INSTALL_DEPS\""
PROFILE=${PROFILE:-release}
PG=${PG:-$NEWEST_PG}
[[ $PG =~ ^[0-9]+$ ]] || die "PG must be a major version such as $NEWEST_PG, not \"$PG\""
# The version before the newest that can be had here with pgvector.
if have micromamba; then OLDER_PG=17; else OLDER_PG=16; fi
VENV=$CC_HOME/venv
TOOLS_VENV=$CC_HOME/tools/venv
INSTALLATIONS=$CC_HOME/checkouts/$(digest <<<"$CHECKOUT")
