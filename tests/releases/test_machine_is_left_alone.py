"""No set-up step upgrades, removes or restarts anything that the machine has.

The real apt runs on a machine made for the test: a folder of small packages, a record of which are installed,
and a stand-in for dpkg that only notes what it is asked.
"""

import hashlib
import re
import subprocess
from pathlib import Path

import pytest

from harness import Installation
from releases.trees import CHECKOUT, run

pytestmark = pytest.mark.newest_only

SCRIPTS = CHECKOUT / "pgrx-config"
PURPOSES = re.findall(r"^    (\w+)\)", (SCRIPTS / "setup-system").read_text(), re.M)

# Version 1 of these is installed, and version 2 of everything is on offer.
INSTALLED = ("libc6", "postgresql-15", "postgresql-client-15", "python3")

# Installing one of these would start a service, or upgrade something above.
UNPACKED = {
    "postgresql-15": "Depends: libxslt1.1, libc6",
    "postgresql-client-15": "",
    "postgresql-server-dev-15": "Depends: postgresql-client-15 (>= 2)",
    "postgresql-15-repack": "Depends: postgresql-15 (>= 2)",
    "postgresql-15-partman": "",
    "postgresql-15-plpgsql-check": "",
    "postgresql-doc-15": "Breaks: postgresql-15 (<< 2)",
    "pgbouncer": "Depends: libevent-2.1-7 (>= 2), postgresql-15 (>= 2)",
    "python3-pip-whl": "",
    "slapd": "Depends: libc6",
}
HARMLESS = """build-essential ca-certificates clang curl git libclang-dev libevent-2.1-7 libssl-dev libxslt1.1
    nodejs npm pkg-config python3-samba shellcheck tzdata""".split()  # noqa: SIM905

STAND_INS = {
    "sudo": 'exec "$@"',
    "cargo": "exit 1",
    "python3": "exit 1",
    "rustup": 'echo "rustup $*" >>"$HOME/asked"; exit 1',
    "noting-dpkg": 'echo "NEEDRESTART_SUSPEND=$NEEDRESTART_SUSPEND $*" >>"$HOME/asked"',
}


def control(name: str, version: int, relation: str = "") -> str:
    fields = [f"Package: {name}", f"Version: {version}", "Architecture: all", "Maintainer: none", relation]
    return "".join(f"{field}\n" for field in [*fields, "Description: none"] if field)


class Machine:
    def __init__(self, root: Path) -> None:
        self.root, self.cache = root, root / "cache"
        self._offers: dict[str, str] = {}
        folders = "bin offered dpkg/updates etc/apt/apt.conf.d etc/apt/preferences.d var/log/apt"
        for folder in f"{folders} var/lib/apt/lists/partial var/cache/apt/archives/partial".split():
            (root / folder).mkdir(parents=True)
        for name, body in STAND_INS.items():
            (root / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
            (root / "bin" / name).chmod(0o755)
        (root / "asked").touch()
        (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] copy:{root}/offered ./\n")
        (root / "apt.conf").write_text(f"""
            Dir "{root}/"; Dir::State::status "{root}/dpkg/status"; Dir::Bin::dpkg "{root}/bin/noting-dpkg";
            APT::Sandbox::User "root"; Dpkg::Use-Pty "0"; Dpkg::Install::Recursive "0";
        """)
        self.has(*INSTALLED)
        for name in (*INSTALLED, *HARMLESS, *UNPACKED):
            self.offer(name, UNPACKED.get(name, ""))

    def has(self, *names: str) -> None:
        with (self.root / "dpkg/status").open("a") as status:
            status.writelines(control(name, 1, "Status: install ok installed") + "\n" for name in names)

    def offer(self, name: str, relation: str) -> None:
        tree, deb = self.root / "trees" / name, self.root / "offered" / f"{name}_2_all.deb"
        (tree / "DEBIAN").mkdir(mode=0o755, parents=True, exist_ok=True)
        (tree / "DEBIAN/control").write_text(control(name, 2, relation))
        (tree / f"file of {name}").touch()
        run("dpkg-deb", "--build", "-Znone", tree, deb)
        content = deb.read_bytes()
        location = (
            f"Filename: ./{deb.name}\nSize: {len(content)}\nSHA256: {hashlib.sha256(content).hexdigest()}\n"
        )
        self._offers[name] = control(name, 2, relation) + location
        (self.root / "offered/Packages").write_text("\n".join(self._offers.values()))

    def run(self, *command: str | Path, **variables: str) -> subprocess.CompletedProcess[str]:
        # It has the system's programs, but for those that a set-up may have to provide.
        for program in Path("/usr/bin").iterdir():
            link = self.root / "bin" / program.name
            if (
                program.name not in (*HARMLESS, "node", "micromamba")
                and not link.is_symlink() | link.exists()
            ):
                link.symlink_to(program)
        environment = {
            "PATH": f"{self.root}/bin",
            "HOME": self.root,
            "CC_HOME": self.cache,
            "APT_CONFIG": self.root / "apt.conf",
            "DPKG_ADMINDIR": self.root / "dpkg",
        }
        return subprocess.run(command, env=environment | variables, capture_output=True, text=True)

    def make_install(self, *variables: str) -> str:
        """What `make install` says. It fails in the end, since the machine never gets Rust."""
        pg_config = Installation.of().program("pg_config")
        done = self.run(
            "make", "-C", CHECKOUT, "install", f"PG_CONFIG={pg_config}", f"DESTDIR={self.root}", *variables
        )
        assert done.returncode != 0
        return done.stderr

    @property
    def asked(self) -> str:
        return (self.root / "asked").read_text()

    @property
    def changed(self) -> set[str]:
        """The packages that dpkg was told to install or remove."""
        return {name or gone for name, gone in re.findall(r"/([^/ ]+)_2_all\.deb|--remove (\S+)", self.asked)}

    @property
    def unpacked(self) -> set[str]:
        return {file.name.removeprefix("file of ") for file in self.cache.rglob("file of *")}


@pytest.fixture
def machine(tmp_path: Path) -> Machine:
    return Machine(tmp_path)


def test_every_set_up_leaves_what_is_installed_and_installs_no_service(machine: Machine) -> None:
    for done in (
        machine.run(SCRIPTS / "setup-system", *PURPOSES),
        machine.run(SCRIPTS / "setup-postgres", PG="15"),
    ):
        assert done.returncode == 0, done.stderr

    assert machine.changed == set(HARMLESS)
    assert machine.unpacked == set(UNPACKED)
    assert all("NEEDRESTART_SUSPEND=1" in line for line in machine.asked.splitlines() if ".deb" in line)


@pytest.mark.parametrize("relation", ["Depends: libc6 (>= 2)", "Conflicts: postgresql-15"])
def test_a_package_that_would_upgrade_or_remove_another_is_left_to_the_user(
    machine: Machine, relation: str
) -> None:
    machine.offer("clang", relation)

    said = machine.make_install()

    assert re.search(rf"^error: .* would upgrade or remove {relation.split()[1]}\nhint: .*clang", said, re.M)
    assert machine.changed == set()


def test_install_says_what_it_will_install_and_can_be_told_not_to(machine: Machine) -> None:
    refused = machine.make_install("INSTALL_DEPS=no")
    assert "libclang-dev" in refused and "Rust 1." in refused
    assert machine.asked == ""

    said = machine.make_install()
    assert re.search("About to install.*libclang-dev.*\n.*INSTALL_DEPS=no", said)
    assert re.search(r"About to install.*Rust 1\.", said)
    assert "libclang-dev" in machine.changed
    assert re.search("^rustup toolchain install .*--no-self-update", machine.asked, re.M)


def test_no_other_script_uses_the_package_manager() -> None:
    scripts = [CHECKOUT / "Makefile", *CHECKOUT.glob(".ci/*"), *filter(Path.is_file, SCRIPTS.iterdir())]
    changes = re.compile(
        r"^[^#\n]*\b(apt(-get)? (install|\S*upgrade|remove)|dpkg (-i|--install)|systemctl)", re.M
    )

    assert [script.name for script in scripts if changes.search(script.read_text())] == ["apt.sh"]
