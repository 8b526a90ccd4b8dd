# shellcheck shell=bash
# Sourced after common.sh by the scripts that use the distribution's packages.
#
# Nothing here upgrades, removes or restarts what the machine has. Servers, and packages that would pull a server's
# upgrade with them, are unpacked into the cache. Only compilers, libraries and the like are installed.

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

# Runs apt-get or apt-cache on package lists of our own, which takes no root.
own_apt() {
    LC_ALL=C "$1" -o "Dir::State::Lists=$CC_HOME/apt/lists" -o "Dir::Cache=$CC_HOME/apt" -o Debug::NoLocking=1 \
        -o "APT::Sandbox::User=$(id -un)" "${@:2}"
}

update_own_lists() (
    lock "update of the package lists"
    say "Fetching the distribution's package lists"
    mkdir -p "$CC_HOME"/apt/{lists,archives}/partial
    own_apt apt-get update -qq >&2 || die "apt could not fetch its package lists"
    touch "$CC_HOME/apt/updated"
)

need_own_lists() { [[ -f $CC_HOME/apt/updated ]] || update_own_lists; }

is_offered() { have apt-get && need_own_lists && own_apt apt-cache show --no-all-versions "$1" 2>/dev/null | grep '^Filename:' >/dev/null; }

# Prints the oldest supported PostgreSQL that the distribution packages, or nothing.
distribution_major() {
    local major
    for ((major = OLDEST_PG; major <= NEWEST_PG; major++)); do
        if is_offered "postgresql-$major"; then
            echo "$major"
            return
        fi
    done
}

# unpack_packages DIRECTORY PACKAGE...
unpack_packages() (
    local directory=$1 file
    shift
    have apt-get || die "apt-get is needed, for the packages $*"
    need_own_lists
    make_scratch
    cd "$SCRATCH" || exit
    # A mirror drops the versions that old lists name.
    own_apt apt-get download -qq "$@" 2>/dev/null || { update_own_lists && own_apt apt-get download -qq "$@" >&2; } ||
        die "apt could not download $*"
    mkdir -p "$directory"
    for file in *.deb; do
        dpkg-deb --extract "$file" "$directory"
    done
)

# Prints the shared libraries that these packages depend on, and the first of any alternatives.
libraries_of() {
    own_apt apt-cache show --no-all-versions "$@" | sed -n 's/^Depends: //p' | tr , '\n' |
        sed -n 's/^ *\(lib[^ :]*\).*/\1/p' | sort --unique
}

# at_version_of INSTALLED PACKAGE
# Prints PACKAGE=VERSION if it is offered at the version of INSTALLED, which a later one would upgrade. Else PACKAGE.
at_version_of() {
    local version
    version=$(dpkg-query -W -f '${Version}\n' "$1" 2>/dev/null | sed -n 1p) || true
    if [[ -n $version ]] && is_offered "$2=$version"; then echo "$2=$version"; else echo "$2"; fi
}

# Installs those of the packages that are missing, unless that would change any other.
install_packages() (
    local package missing=() plan changed options=(--no-install-recommends --no-upgrade)
    for package in "$@"; do
        is_installed "${package%=*}" || missing+=("$package")
    done
    ((${#missing[@]} > 0)) || exit 0

    # A packager may provide the same tools under other names, so their absence is no error.
    may_install "the packages ${missing[*]}" || exit 0
    lock "package installation"
    as_root apt-get update -qq >&2
    plan=$(LC_ALL=C apt-get install --simulate "${options[@]}" "${missing[@]}") || die "apt cannot install ${missing[*]}"
    # The plan has the installed version, in brackets, after the name of each package that it replaces.
    changed=$(sed -nE 's/^(Inst|Remv|Purg) ([^ ]+) \[.*/\2/p' <<<"$plan" | xargs)
    [[ -z $changed ]] || die "installing ${missing[*]} would upgrade or remove $changed" \
        "If that is fine, run \"sudo apt-get install --no-install-recommends ${missing[*]}\", and try again."
    # needrestart, where it is installed, restarts services after any installation.
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get install -y -qq --no-remove "${options[@]}" "${missing[@]}" >&2
)
