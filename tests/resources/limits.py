"""A real limit on the memory of one backend."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import Client, Database

# The limits, and what each counts. The first counts what vm.overcommit_memory = 2 does.
COUNTED = {"data": "VmData", "as": "VmSize"}


def kilobytes(client: Client, field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{client.pid}/status").read_text())
    assert found
    return int(found[1])


@contextmanager
def limited(db: Database, client: Client, megabytes: float, limit: str = "data") -> Iterator[None]:
    """Lets the client's backend have this much more than it has."""

    def allow(amount: int | str) -> None:
        db.server.run_as_server(
            Path(shutil.which("prlimit") or "prlimit"), f"--pid={pid}", f"--{limit}={amount}:"
        )

    pid = client.pid
    allow(int(kilobytes(client, COUNTED[limit]) + megabytes * 1024) * 1024)
    try:
        yield
    finally:
        if not client.connection.closed:
            allow("unlimited")
