"""Measures chunk_clearance beside no policy and hand-written ones, on a throw-away server."""

import argparse
from pathlib import Path

from bench import chart, report
from bench.databases import SETTINGS, Site, kept_name, say, serving
from bench.results import Section
from bench.sections import ON_REQUEST, SECTIONS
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
        "--output",
        type=Path,
        metavar="FOLDER",
        help="rewrite the sections that ran in this folder's page; default: docs/, after a whole full run",
    )
    parser.add_argument(
        "--keep", action="store_true", help="keep the server and its data for the next --keep"
    )
    parser.add_argument("--stop", action="store_true", help="stop the kept server and delete its data")
    return parser.parse_args()


def _write(site: Site, sections: dict[str, Section], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if {"scan", "nearest"} <= sections.keys():
        chart.draw(sections["scan"], sections["nearest"], folder / report.CHART)
    page = folder / "benchmarks.md"
    texts = report.published(page.read_text()) if page.exists() else {}
    setting = report.setting(site)
    texts |= {name: f"{report.section_text(section)}\n\n{setting}" for name, section in sections.items()}
    in_order = {name: texts[name] for name in SECTIONS if name in texts}
    page.write_text(report.page(site, in_order, has_chart=(folder / report.CHART).exists()))
    say(f"wrote {page}")


def main() -> None:
    arguments = _arguments()
    if arguments.stop:
        kept = [server for which in ("first", "second") if (server := Server.find(kept_name(which)))]
        for server in kept:
            server.destroy()
        say("stopped" if kept else "there is no kept server")
        return
    size, names = (
        SIZES[arguments.size],
        arguments.only or [name for name in SECTIONS if name not in ON_REQUEST],
    )
    if "nearest" in names and not Installation.of().has_extension("vector"):
        raise ServerError("this PostgreSQL has no pgvector: use another, or leave out nearest with --only")
    with serving("first", SETTINGS, keep=arguments.keep) as server:
        site, sections = Site(server, size, keep=arguments.keep), {}
        for name in names:
            say(f"measuring {name}")
            sections[name] = SECTIONS[name](site)
            print(report.section_text(sections[name]), end="\n\n", flush=True)
        print(report.summary(map(report.section_text, sections.values())), flush=True)
        if folder := arguments.output or (DOCS if size is FULL and not arguments.only else None):
            _write(site, sections, folder)


if __name__ == "__main__":
    try:
        main()
    except (Disagreement, ServerError) as error:
        raise SystemExit(f"bench: {error}") from None
