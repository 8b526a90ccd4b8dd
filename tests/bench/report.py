"""The results as Markdown."""

import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from string import Template

from bench.databases import SETTINGS, Site
from bench.results import Section, figure
from bench.world import CHUNKS_PER_DOCUMENT

HERE = Path(__file__).parent
CHART = "benchmarks.svg"
VECTOR_UNITS = {"avx512f": "AVX-512", "avx2": "AVX2"}


def _table(rows: Sequence[Sequence[str]], alignment: str) -> str:
    """`alignment` has `<` or `>` for each column. Cells are padded, so that it reads well in a terminal."""
    widths = [max(4, *map(len, column)) for column in zip(*rows, strict=True)]
    layout = list(zip(alignment, widths, strict=True))
    rule = ["-" * (width - 1) + (":" if side == ">" else "-") for side, width in layout]
    lines = (
        " | ".join(f"{cell:{side}{width}}" for cell, (side, width) in zip(row, layout, strict=True))
        for row in [rows[0], rule, *rows[1:]]
    )
    return "\n".join(f"| {line} |" for line in lines)


def section_text(section: Section) -> str:
    targets = [["Case", "Measure", "Result", "Target", "", "Bound"]]
    for target in section.targets:
        limit = f"{'≤' if target.is_ceiling else '≥'} {target.limit:g}"
        verdict = "met" if target.is_met else "**MISSED**"
        bound = "" if target.bound is None else figure(target.bound)
        targets.append([target.case, target.measure, figure(target.value), limit, verdict, bound])
    width = 6 if any(target.bound is not None for target in section.targets) else 5
    table = _table([row[:width] for row in targets], "<<>><>"[:width])
    parts = [f"## {section.title}", section.method, table]
    for caption, cases in section.tables.items():
        columns = list(dict.fromkeys(column for figures in cases.values() for column in figures))
        rows = [[case, *(figure(row[c]) if c in row else "" for c in columns)] for case, row in cases.items()]
        parts.append(_table([[caption, *columns], *rows], "<" + ">" * len(columns)))
    return "\n\n".join(parts)


def published(page: str) -> dict[str, str]:
    """The text of each section of a page, by its name."""
    _, *parts = re.split(r"^<!-- section: (\w+) -->$", page, flags=re.MULTILINE)
    return dict(zip(parts[::2], map(str.strip, parts[1::2]), strict=True))


def summary(sections: Iterable[str]) -> str:
    rows = [["Work", "Targets met", "Missed"]]
    for text in sections:
        title, missed = text.splitlines()[0].removeprefix("## "), text.count("| **MISSED** ")
        rows.append([title, str(text.count("| met ")), f"**{missed}**" if missed else "0"])
    return _table(rows, "<>>")


def _hardware() -> str:
    processor = Path("/proc/cpuinfo").read_text()
    model = re.findall(r"model name\s*: (.*)", processor) or [platform.machine()]
    widest = [f", {name}" for flag, name in VECTOR_UNITS.items() if flag in processor.split()] or [""]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{len(os.sched_getaffinity(0))} cores ({model[0]}{widest[0]}) and {memory:.0f} GB of memory"


def _software(site: Site) -> str:
    with site.server.connect() as admin:
        versions = admin.execute("""
            SELECT 'PostgreSQL ' || current_setting('server_version')
            UNION ALL SELECT replace(name, 'vector', 'pgvector') || ' ' || default_version
            FROM pg_available_extensions WHERE name IN ('vector', 'chunk_clearance')
        """)
        return ", ".join(version for (version,) in versions)


def setting(site: Site) -> str:
    """Sections are rewritten one at a time, so each says where it was measured."""
    return f"Measured on {_hardware()}, with {_software(site)}."


def page(site: Site, sections: Mapping[str, str], *, has_chart: bool) -> str:
    """`sections` has the text of each."""
    size = site.size
    counts = {
        "chunks": size.documents * CHUNKS_PER_DOCUMENT,
        "documents": size.documents,
        "collections": size.collections,
        "users": size.users,
        "groups": size.groups,
    }
    settings = (f"`{name} = {'off' if value is False else value}`" for name, value in SETTINGS.items())
    text = Template((HERE / "page.md").read_text()).substitute(
        {name: f"{count:,}" for name, count in counts.items()},
        summary=summary(sections.values()),
        chart=f"![Scan time, search time and recall, by share of rows visible]({CHART})" if has_chart else "",
        notes=(HERE / "notes.md").read_text().strip(),
        size=size.name,
        settings=", ".join(settings),
        sections="\n\n".join(f"<!-- section: {name} -->\n{text}" for name, text in sections.items()),
    )
    return re.sub(r"\n{3,}", "\n\n", text)
