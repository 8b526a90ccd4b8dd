"""Measures chunk_clearance beside no policy and hand-written ones, on a throw-away server."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench import chart, report
from bench.databases import SETTINGS, Site, say
from bench.results import Section
from bench.sections import SECTIONS
from bench.timing import Disagreement
from bench.world import FULL, QUICK
from throwaway import Installation, Server, ServerError

SIZES = {size.name: size for size in (QUICK, FULL)}
DOCS = Path(__file__).parents[2] / "docs"


def _section_names(text: str) -> list[str]:
    names = text.split(",")
    if unknown := [name for name in names if name not in SECTIONS]:
        raise argparse.ArgumentTypeError(f"no section {unknown[0]!r}; there are {', '.join(SECTIONS)}")
    return names


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--size", choices=SIZES, default=QUICK.name, help="default: quick")
    parser.add_argument("--only", type=_section_names, metavar="SECTION,…", help=", ".join(SECTIONS))
    parser.add_argument(
        "--output", type=Path, metavar="FOLDER", help="default: docs/, after a whole full run"
    )
    parser.add_argument(
        "--keep", action="store_true", help="keep the server and its data for the next --keep"
    )
    parser.add_argument("--stop", action="store_true", help="stop the kept server and delete its data")
    return parser.parse_args()


def _kept_name() -> str:
    return f"bench-{Installation.of().major}"


@contextmanager
def _server(*, keep: bool) -> Iterator[Server]:
    if not keep:
        with Server.create(settings=SETTINGS) as server:
            yield server
        return
    if (kept := Server.find(_kept_name())) is None:
        kept = Server.create(settings=SETTINGS, name=_kept_name())
        kept.stay()
    elif kept.pid is None:
        kept.start()
    try:
        yield kept
    finally:
        say(f"the server stays at {kept.url()} until --stop")


def _write(site: Site, sections: dict[str, Section], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    has_chart = {"scan", "nearest"} <= sections.keys()
    if has_chart:
        chart.draw(sections["scan"], sections["nearest"], folder / report.CHART)
    (folder / "benchmarks.md").write_text(report.page(site, sections, has_chart=has_chart))
    say(f"wrote {folder / 'benchmarks.md'}")


def main() -> None:
    arguments = _arguments()
    if arguments.stop:
        if kept := Server.find(_kept_name()):
            kept.destroy()
        say("stopped" if kept else "there is no kept server")
        return
    size, names = SIZES[arguments.size], arguments.only or list(SECTIONS)
    if "nearest" in names and not Installation.of().has_extension("vector"):
        raise ServerError("this PostgreSQL has no pgvector: use another, or leave out nearest with --only")
    with _server(keep=arguments.keep) as server:
        site, sections = Site(server, size), {}
        for name in names:
            say(f"measuring {name}")
            sections[name] = SECTIONS[name](site)
            print(report.section_text(sections[name]), end="\n\n", flush=True)
        print(report.summary(sections), flush=True)
        if folder := arguments.output or (DOCS if size is FULL and not arguments.only else None):
            _write(site, sections, folder)


if __name__ == "__main__":
    try:
        main()
    except (Disagreement, ServerError) as error:
        raise SystemExit(f"bench: {error}") from None
