"""The commands behind `make demo`, `make psql` and `make stop`."""

import argparse
import os
import sys
from pathlib import Path

import psycopg

from demo import screen, server, tour
from demo.folder import Folder
from demo.library import DemoError
from demo.manual import Manual
from throwaway import Server, ServerError


def start(name: str, docs: Path | None) -> None:
    running, loaded = server.prepare(name, Folder(docs) if docs else Manual())
    with running.connect(server.DATABASE, server.ROLE) as connection:
        tour.tell(connection, loaded)


def psql(name: str) -> None:
    running, loaded = server.find(name)
    tour.suggest(loaded)
    sys.stdout.flush()
    program = running.installation.program("psql")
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
