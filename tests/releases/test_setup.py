"""The scripts work on any x86-64 with AVX2, and explain a server's death."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

from harness import Server
from releases.trees import CACHE, CHECKOUT, private_postgres, run
from throwaway.pgvector import try_pgvector

pytestmark = pytest.mark.newest_only

# In 64-bit code the byte 62, after any segment or address-size prefix, starts an AVX-512 instruction.
FUNCTION_OR_EVEX = re.compile(r"^[0-9a-f]+ <(.*)>:$|^ *[0-9a-f]+:\t(?:6[457] )*62 ", re.M)


def undispatched_avx512(file: Path) -> set[str]:
    """PostgreSQL and pgvector put "avx512" in the name of each function that they choose at run time."""
    found, function = set(), ""
    for match in FUNCTION_OR_EVEX.finditer(run("objdump", "--disassemble", "--insn-width=15", file)):
        if match[1]:
            function = match[1]
        elif "avx512" not in function.lower():
            found.add(function)
    return found


def is_elf(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"\x7fELF"


def fetched_files(server: Path) -> list[Path]:
    """Of a conda environment, the server's own packages. OpenSSL names its dispatched code another way."""
    records = [json.loads(file.read_text()) for file in server.glob("conda-meta/*.json")]
    own = [record for record in records if record["name"] in ("postgresql", "libpq", "pgvector")]
    files = [server / name for record in own for name in record["files"]] or server.rglob("*")
    return [file for file in files if file.is_file() and not file.is_symlink()]


def compile_library(source: str, library: Path, *flags: str) -> Path:
    library.unlink(missing_ok=True)
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-o", library, *flags, "-"]
    subprocess.run(command, input=source, text=True, check=True)
    return library


@pytest.mark.parametrize("major", [int(os.environ["CC_OLDER_PG"]), 18])
def test_no_fetched_program_or_library_needs_avx512(major: int) -> None:
    run("env", f"PG={major}", CHECKOUT / "pgrx-config/setup-postgres")
    files = list(filter(is_elf, fetched_files(CACHE / "postgres" / str(major))))

    assert {"postgres", "vector.so"} < {file.name for file in files}
    assert {file: found for file in files if (found := undispatched_avx512(file))} == {}


def test_avx512_is_found_unless_it_is_dispatched(tmp_path: Path) -> None:
    loop = "void {}(float *restrict a, float *restrict b) {{ for (int i = 0; i < 1024; i++) a[i] += b[i]; }}"
    source = loop.format("add") + loop.format("AddAvx512").replace("+=", "*=")
    wide = compile_library(source, tmp_path / "wide.so", "-O3", "-mavx512f", "-mprefer-vector-width=512")
    narrow = compile_library(source, tmp_path / "narrow.so", "-O3", "-mavx2")

    assert undispatched_avx512(wide) == {"add"}
    assert undispatched_avx512(narrow) == set()


def test_pgvector_is_tried_and_leaves_nothing() -> None:
    with Server.create() as server:
        try_pgvector(server)

        with server.connect() as connection:
            assert connection.execute("SELECT extname FROM pg_extension").fetchall() == [("plpgsql",)]


def test_a_pgvector_that_this_processor_cannot_run_is_explained(tmp_path: Path) -> None:
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/a.txt").write_text("Some text.")
    with private_postgres() as postgres:
        illegal = "__attribute__((constructor)) void load(void) { __builtin_trap(); }"
        compile_library(illegal, Path(postgres.config("pkglibdir"), "vector.so"))
        installations = postgres.bindir.parents[1]
        (installations / str(postgres.major)).symlink_to(postgres.bindir.parent)
        environment = os.environ | {"CC_INSTALLATIONS": str(installations)}
        name = f"demo-{installations.name}"

        for command in (
            ["throwaway.pgvector"],
            ["demo", "--name", name, "start", "--docs", tmp_path / "docs"],
        ):
            result = subprocess.run(
                [sys.executable, "-m", *command], env=environment, capture_output=True, text=True
            )

            assert result.returncode == 1
            assert re.search("^error: .* an instruction that this processor lacks", result.stderr, re.M)
            assert "was terminated by signal 4" in result.stderr
            assert "Traceback" not in result.stderr


def test_the_end_of_the_log_comes_with_the_error_when_a_server_dies() -> None:
    with pytest.raises(psycopg.OperationalError) as died, Server.create() as server, server.connect() as c:
        server.kill(c.info.backend_pid)
        c.execute("SELECT 1")
    with (
        pytest.raises(psycopg.errors.DivisionByZero) as erred,
        Server.create() as server,
        server.connect() as c,
    ):
        c.execute("SELECT 1 / 0")

    assert "was terminated by signal 9" in "".join(died.value.__notes__)
    assert not hasattr(erred.value, "__notes__")
