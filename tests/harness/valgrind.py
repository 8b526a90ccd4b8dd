"""A plugin that runs the body of each test on a server under Valgrind. pgrx-config/valgrind loads it.

A server is first prepared and filled at full speed, and is restarted when the first test is about to use it.
"""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.database import Database
from throwaway import Server

SUPPRESSIONS = Path(__file__).with_name("postgres.supp")


def watch(server: Server) -> None:
    """Each of the server's processes writes its errors, and nothing else, to a file in $CC_VALGRIND_LOGS."""
    # The server's account may have no way into the checkout.
    (suppressions := server.directory / SUPPRESSIONS.name).write_text(SUPPRESSIONS.read_text())
    command = [
        "valgrind",
        "--quiet",
        "--vgdb=no",
        "--leak-check=no",
        "--num-callers=30",
        "--read-inline-info=no",
        f"--suppressions={suppressions}",
        f"--log-file={os.environ['CC_VALGRIND_LOGS']}/%p.log",
        str(server.installation.program("postgres")),
    ]
    server.program = server.directory / "valgrind"
    server.program.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
    server.program.chmod(0o755)
    server.restart({"jit": False, "autovacuum": False})


def databases_of(item: pytest.Function) -> Iterator[Database]:
    for fixture in item.funcargs.values():
        if isinstance(db := getattr(fixture, "db", fixture), Database):
            yield db


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item: pytest.Function) -> None:
    databases = set(databases_of(item))
    assert databases, "only a test that a fixture gives its database can run under Valgrind"
    for server in {db.server for db in databases if not db.server.program}:
        watch(server)
        for db in databases:
            if db.server is server:
                db.reconnect()
    for db in databases:
        assert "vgpreload_memcheck" in Path(f"/proc/{db.pid}/maps").read_text()
