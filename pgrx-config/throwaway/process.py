"""What a server needs from the operating system: an account, a port, and processes to run and end."""

import os
import pwd
import random
import shlex
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

HOST = "127.0.0.1"


class ServerError(Exception):
    """A server or one of its programs did not do what was asked."""


class Credentials(TypedDict, total=False):
    """The arguments that make `subprocess` switch to another account."""

    user: int
    group: int
    extra_groups: list[int]


def server_account() -> Credentials:
    """PostgreSQL refuses to run as root, so root borrows an account. Anyone else uses their own."""
    if os.geteuid() != 0:
        return {}
    try:
        account = pwd.getpwnam("postgres")
    except KeyError:
        account = pwd.getpwnam("nobody")
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


def give_to_server_account(path: Path) -> None:
    if account := server_account():
        os.chown(path, account["user"], account["group"])


def run(
    command: Sequence[str | Path],
    *,
    env: Mapping[str, str] | None = None,
    stdin: str = "",
    check: bool = True,
    as_server_in: Path | None = None,
) -> subprocess.CompletedProcess[str]:
    """Runs a program with none of the caller's PG* variables, and captures its output."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    account: Credentials = server_account() if as_server_in else {}
    if as_server_in:
        # A server that connects to another looks for certificates there.
        inherited["HOME"] = str(as_server_in)
    result = subprocess.run(
        command,
        env={**inherited, "LC_ALL": "C.UTF-8", **(env or {})},
        cwd=as_server_in,
        input=stdin,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        check=False,
        **account,
    )
    if check and result.returncode != 0:
        shown = shlex.join(map(str, command))
        raise ServerError(f"{shown} exited with {result.returncode}:\n{result.stdout}{result.stderr}")
    return result


def free_port() -> int:
    """Picks below Linux's ephemeral range, so that no client takes the port while its server restarts."""
    # Not the shared generator: tests seed that one, and parallel workers would draw the same ports.
    for port in random.SystemRandom().sample(range(20_000, 32_000), 100):
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise ServerError(f"found no free port on {HOST}")


def wait_until(condition: Callable[[], object], what: str, timeout: float = 60) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(0.02)


def parent_of(pid: int) -> int | None:
    """The parent of a live process; None for one that has ended."""
    try:
        state, parent, *_ = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return None
    return None if state == b"Z" else int(parent)


def kill_with_children(pid: int) -> None:
    # Frozen first, so that it starts no child between the listing and the kill.
    os.kill(pid, signal.SIGSTOP)
    everyone = (int(entry.name) for entry in Path("/proc").glob("[0-9]*"))
    family = [pid, *(other for other in everyone if parent_of(other) == pid)]
    for member in family:
        with suppress(ProcessLookupError):
            os.kill(member, signal.SIGKILL)
    wait_until(lambda: all(parent_of(member) is None for member in family), "killed processes to end")


class Janitor:
    """Stops a server and deletes its directory when this process ends, even by SIGKILL.

    It is a shell that waits for the end of a pipe, which the kernel closes whichever way we exit.
    """

    def __init__(self, pg_ctl: Path, directory: Path) -> None:
        stop: list[str | Path] = [pg_ctl, "stop", "--pgdata", directory / "data", "--mode=immediate"]
        if account := server_account():
            stop[:0] = [
                "setpriv",
                f"--reuid={account['user']}",
                f"--regid={account['group']}",
                "--clear-groups",
            ]
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", 'read -r _; "$@"; rm -rf "$0"', directory, *stop],
            cwd="/",
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def dismiss(self) -> None:
        self._shell.kill()
        self._shell.communicate()
