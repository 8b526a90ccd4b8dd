import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from harness import Cluster


@pytest.fixture(scope="module")
def counted() -> Iterator[Cluster]:
    """A server whose work can be counted, and on which only the test gathers statistics."""
    with TemporaryDirectory() as scratch:
        # The server may run under another account.
        library, counts = Path(scratch, "copies.so"), Path(scratch, "counts")
        Path(scratch).chmod(0o755)
        counts.mkdir()
        counts.chmod(0o1777)
        flags = ["-O2", "-shared", "-fPIC", "-fno-builtin", "-U_FORTIFY_SOURCE", f'-DDIRECTORY="{counts}"']
        subprocess.run(["cc", *flags, "-o", library, Path(__file__).with_name("copies.c")], check=True)
        with pytest.MonkeyPatch.context() as environment:
            environment.setenv("LD_PRELOAD", str(library))
            cluster = Cluster(
                settings={"autovacuum": False, "max_locks_per_transaction": 1024, "tests.copies": str(counts)}
            )
        with cluster:
            yield cluster
