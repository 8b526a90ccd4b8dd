"""The commands behind `make demo`, `make psql` and `make stop`."""

import argparse
import os
import shutil
import sys
from pathlib import Path

import psycopg

from demo import screen, server, tour
from demo.folder import Folder
from demo.library import DemoError
from demo.manual import Manual
from throwaway import Installation, Server, ServerError
from throwaway.process import run


def start(name: str, docs: Path | None) -> None:
    running, loaded = server.prepare(name, Folder(docs) if docs else Manual())
    with server.watching(running), running.connect(server.DATABASE, server.ROLE) as connection:
        tour.tell(connection, loaded, running.directory / "report.html")


def best_psql(installation: Installation) -> Path:
    """The user's own if there is one, because that of the demo's server may have no line editing."""
    own = installation.program("psql")
    found = (shutil.which("psql", path=directory) for directory in os.get_exec_path())
    others = (Path(program) for program in found if program and not own.samefile(program))
    # Debian's psql is a wrapper, which may have no psql to run.
    return next((psql for psql in others if run([psql, "--version"], check=False).returncode == 0), own)


def psql(name: str) -> None:
    running, loaded = server.find(name)
    tour.suggest(loaded)
    sys.stdout.flush()
    program = best_psql(running.installation)
    os.execve(program, (program,), {**os.environ, **running.environment(server.DATABASE, server.ROLE)})


def stop(name: str) -> None:
    if running := Server.find(name):
        running.destroy()
        print("Stopped the demo's server and deleted its data.")
    else:
        print("The demo is not running.")


def main() -> None:
    parser = argparse.ArgumentParser("python -m demo", description=__doc__)
    parser.add_argument("--name", default="demo", help="the server's name, to run more than one demo")
    commands = parser.add_subparsers(dest="command", required=True)
    starting = commands.add_parser("start", help="start a server, load it, and show the extension at work")
    starting.add_argument("--docs", type=Path, metavar="FOLDER", help="text, Markdown or HTML files to load")
    commands.add_parser("psql", help="connect to the server")
    commands.add_parser("stop", help="stop the server and delete its data")
    arguments = parser.parse_args()
    try:
        if arguments.command == "start":
            start(arguments.name, arguments.docs)
        elif arguments.command == "psql":
            psql(arguments.name)
        else:
            stop(arguments.name)
    except DemoError as error:
        sys.exit(f"error: {screen.safe(str(error))}\nhint: {error.hint}")
    except (ServerError, psycopg.Error) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
