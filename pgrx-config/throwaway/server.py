"""A server in the cache directory that listens only on loopback."""

import atexit
import json
import os
import shutil
import signal
import subprocess
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import quote

import psycopg

from throwaway import process
from throwaway.installation import Installation, from_environment
from throwaway.process import ServerError, wait_until

SUPERUSER = "postgres"

Settings = Mapping[str, str | int | float | bool]


def _directory_of(name: str) -> Path:
    return Path(os.environ.get("CC_SERVERS") or Path(from_environment("CC_HOME"), "servers"), name)


class Server:
    """Made by `Server.create`, `Server.find` or `standby`. Use it in a `with` block, or call `destroy`."""

    def __init__(
        self, directory: Path, installation: Installation, port: int, settings: Settings, password: str | None
    ) -> None:
        self.directory = directory
        self.installation = installation
        self.port = port
        self.settings = dict(settings)
        self.password = password
        self.data = directory / "data"
        self.log_file = directory / "server.log"
        # What `start` runs in place of postgres.
        self.program: Path | None = None
        self._janitor: process.Janitor | None = None

    @classmethod
    def create(
        cls,
        installation: Installation | int | None = None,
        *,
        settings: Settings | None = None,
        initdb: Sequence[str] = (),
        name: str | None = None,
        password: str | None = None,
        start: bool = True,
    ) -> Self:
        """Makes a UTF-8 cluster of an installation or major version ($PG by default), and starts it.

        `initdb` adds to or overrides initdb's options. A `name` lets `find` reach the server later.
        Without a `password` for the superuser, every local connection is trusted.
        """
        if not isinstance(installation, Installation):
            installation = Installation.of(installation)
        with cls._allocate(installation, settings or {}, name, password) as server:
            server._initdb(initdb)
            if start:
                server._first_start()
        return server

    @classmethod
    def find(cls, name: str) -> Self | None:
        """The server that was created with this name and told to `stay`, running or not."""
        directory = _directory_of(name)
        try:
            saved = json.loads((directory / "server.json").read_text())
        except FileNotFoundError:
            return None
        installation = Installation(saved["major"], Path(saved["bindir"]))
        return cls(directory, installation, saved["port"], saved["settings"], saved["password"])

    def standby(self, settings: Settings | None = None) -> Self:
        """Starts a streaming standby from a base backup of this server."""
        combined = {**self.settings, **(settings or {})}
        with self._allocate(self.installation, combined, None, self.password) as standby:
            options = ["--checkpoint=fast", "--no-sync", "--write-recovery-conf"]
            standby.run_as_server("pg_basebackup", "--dbname", self.url(), "--pgdata", standby.data, *options)
            standby._first_start()
        return standby

    # Life cycle

    def start(self, settings: Settings | None = None) -> None:
        self.settings.update(settings or {})
        self._write_settings()
        options = ["--log", str(self.log_file), *(["-p", str(self.program)] if self.program else [])]
        result = self.run_as_server("pg_ctl", "start", "-D", self.data, *options, check=False)
        if result.returncode != 0:
            raise ServerError(f"the server did not start:\n{result.stderr}{self.log()[-4000:]}")

    def stop(self, mode: Literal["smart", "fast", "immediate"] = "fast") -> None:
        if self.pid is not None:
            self.run_as_server("pg_ctl", "stop", "-D", self.data, "--mode", mode)

    def restart(self, settings: Settings | None = None) -> None:
        self.stop()
        self.start(settings)

    def promote(self) -> None:
        self.run_as_server("pg_ctl", "promote", "-D", self.data)

    def crash(self) -> None:
        """Sends SIGKILL to the postmaster and all its children. `start` then runs crash recovery."""
        if (pid := self.pid) is None:
            raise ServerError("the server is not running")
        process.kill_with_children(pid)
        # Where nothing reaps orphans, the dead postmaster's pid would still seem to hold the directory.
        (self.data / "postmaster.pid").unlink()

    def kill(self, pid: int) -> None:
        """Sends SIGKILL to one of this server's backends, and waits for the recovery that follows."""
        if self.pid is None or process.parent_of(pid) != self.pid:
            raise ServerError(f"process {pid} is not a backend of this server")
        mark = self.log_position()
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: "ready to accept" in self.log(mark), "the server to recover")

    def stay(self) -> None:
        """Leaves the server running when this process ends."""
        state = {
            "major": self.installation.major,
            "bindir": str(self.installation.bindir),
            "port": self.port,
            "settings": self.settings,
            "password": self.password,
        }
        (self.directory / "server.json").write_text(json.dumps(state))
        self._release()

    def destroy(self) -> None:
        """Stops the server and deletes its files. Does nothing the second time."""
        self.stop("immediate")
        shutil.rmtree(self.directory, ignore_errors=True)
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if error and (obituary := self.obituary(error)):
            error.add_note(obituary)
        self.destroy()

    # Observing

    @property
    def pid(self) -> int | None:
        """The postmaster's process id, or None if it is not running."""
        try:
            pid = int((self.data / "postmaster.pid").read_text().partition("\n")[0])
            # After a reboot the file may name an unrelated process.
            command = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
        except (OSError, ValueError):
            return None
        return pid if bytes(self.data) in command else None

    def log_position(self) -> int:
        return self.log_file.stat().st_size if self.log_file.exists() else 0

    def log(self, since: int = 0) -> str:
        """The server's log, from an earlier `log_position` on."""
        if not self.log_file.exists():
            return ""
        with self.log_file.open("rb") as file:
            file.seek(since)
            return file.read().decode(errors="replace")

    def obituary(self, error: BaseException) -> str:
        """The end of the log, if the error is that of a lost or refused connection; otherwise nothing."""
        if not isinstance(error, psycopg.OperationalError) or (error.sqlstate or "57P")[:3] != "57P":
            return ""
        # The client hears of a crash before the postmaster logs it.
        with suppress(TimeoutError):
            wait_until(lambda: self.pid is None or "was terminated by" in self.log()[-20_000:], "a cause", 2)
        lines = self.log().splitlines()
        causes = [line for line in lines[:-20] if "was terminated by" in line]
        return "\n".join(["The end of the server's log:", *causes[-1:], *lines[-20:]])

    def catch_up_with(self, primary: "Server") -> None:
        """Waits until this standby has replayed all that the primary has committed."""
        with primary.connect() as source, self.connect() as replica:
            position = source.execute("SELECT pg_current_wal_flush_lsn()").fetchall()[0]
            replayed = "SELECT WHERE pg_last_wal_replay_lsn() >= %s::pg_lsn"
            wait_until(lambda: replica.execute(replayed, position).rowcount, "the standby to catch up")

    # Clients

    def url(self, database: str = "postgres", user: str = SUPERUSER, scheme: str = "postgresql") -> str:
        login = quote(user, safe="")
        if self.password:
            login += ":" + quote(self.password, safe="")
        return f"{scheme}://{login}@{process.HOST}:{self.port}/{quote(database, safe='')}"

    def environment(self, database: str = "postgres", user: str = SUPERUSER) -> dict[str, str]:
        """The variables that point a libpq program at this server."""
        variables = {"PGHOST": process.HOST, "PGPORT": str(self.port), "PGDATABASE": database, "PGUSER": user}
        return variables | ({"PGPASSWORD": self.password} if self.password else {})

    def connect(
        self, database: str = "postgres", user: str = SUPERUSER, *, autocommit: bool = True, **options: Any
    ) -> psycopg.Connection[tuple[Any, ...]]:
        return psycopg.connect(self.url(database, user), autocommit=autocommit, **options)

    def run(
        self,
        program: str,
        *arguments: str | Path,
        database: str = "postgres",
        user: str = SUPERUSER,
        stdin: str = "",
        check: bool = True,
    ) -> subprocess.CompletedProcess[str]:
        """Runs a client such as psql or pg_dump against this server."""
        command = [self.installation.program(program), *arguments]
        return process.run(command, env=self.environment(database, user), stdin=stdin, check=check)

    def run_as_server(
        self, program: str | Path, *arguments: str | Path, check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        """Runs a program such as pg_upgrade from `directory`, under the account that owns the files.

        A bare name is one of the installation's programs; an absolute path is any other.
        """
        command = [self.installation.bindir / program, *arguments]
        return process.run(command, check=check, as_server_in=self.directory)

    # Setting up

    @classmethod
    @contextmanager
    def _allocate(
        cls, installation: Installation, settings: Settings, name: str | None, password: str | None
    ) -> Iterator[Self]:
        """A server with an empty directory, which is destroyed if the block fails to fill it."""
        directory = _directory_of(name or uuid.uuid4().hex[:12])
        try:
            directory.mkdir(mode=0o700)
        except FileExistsError:
            raise ServerError(f'a server named "{name}" already exists, in {directory}') from None
        process.give_to_server_account(directory)
        server = cls(directory, installation, process.free_port(), settings, password)
        atexit.register(server.destroy)
        try:
            server._take_care_of_exit()
            yield server
        except BaseException:
            server.destroy()
            raise

    def _take_care_of_exit(self) -> None:
        pg_ctl = self.installation.program("pg_ctl")
        reachable = ["/bin/sh", "-c", 'test -x "$0" && test -w "$1"', str(pg_ctl), str(self.directory)]
        if process.run(reachable, check=False, as_server_in=Path("/")).returncode != 0:
            raise ServerError(
                f"the account that runs PostgreSQL cannot reach {pg_ctl} or {self.directory}:"
                " set CC_HOME to a directory that every user may enter"
            )
        self._janitor = process.Janitor(pg_ctl, self.directory)

    def _release(self) -> None:
        atexit.unregister(self.destroy)
        if self._janitor:
            self._janitor.dismiss()
            self._janitor = None

    def _initdb(self, extra: Sequence[str]) -> None:
        options = [f"--username={SUPERUSER}", "--encoding=UTF8", "--locale=C.UTF-8", "--no-sync"]
        if self.password:
            secret = self.directory / "password"
            secret.write_text(self.password)
            process.give_to_server_account(secret)
            options += ["--auth=scram-sha-256", f"--pwfile={secret}"]
        else:
            options += ["--auth=trust"]
        self.run_as_server("initdb", "--pgdata", self.data, *options, *extra)
        with (self.data / "postgresql.conf").open("a") as file:
            file.write("include 'throwaway.conf'\n")
        self._write_settings()

    def _write_settings(self) -> None:
        fixed: Settings = {"listen_addresses": process.HOST, "port": self.port, "unix_socket_directories": ""}
        lines = []
        for name, value in {**self.settings, **fixed}.items():
            escaped = str(value).replace("\\", "\\\\").replace("'", "''")
            lines.append(f"{name} = '{escaped}'\n")
        file = self.data / "throwaway.conf"
        file.write_text("".join(lines))
        process.give_to_server_account(file)

    def _first_start(self) -> None:
        """Starts, on another port if someone took ours after it was chosen."""
        try:
            self.start()
        except ServerError:
            if "Address already in use" not in self.log():
                raise
            self.port = process.free_port()
            self.start()
