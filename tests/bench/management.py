"""How the time of management calls grows with what they are given."""

import time

from bench.contenders import Connection
from bench.databases import Site
from bench.results import Section
from cost.bulk import cases
from cost.work import TABLES

LIMIT = 15

SHOWN = {
    "allow in a loop": "`cc_allow` on one collection, by an end user",
    "create in a loop": "`cc_create_document` and `cc_create_user`",
    "within": "Unchanged `cc_apply` with `within`",
    "too deep": "A mirror of units that nest too deep",
    "pages": "Every page of `cc_list`",
    "preview": "`cc_preview`, with as many users as documents",
    "purge": "Purging a collection",
}


def _seconds(admin: Connection, first: str, statement: str) -> float:
    with admin.transaction(force_rollback=True):
        admin.execute(first or "SELECT")
        start = time.perf_counter()
        admin.execute(statement)
        return time.perf_counter() - start


def growth(site: Site) -> Section:
    section = Section(
        "Management at two sizes",
        "Each case runs in one transaction. The time is the least of three, with the sizes taking turns.",
    )
    small, large = site.size.users // 20, site.size.users // 2
    few, many = cases(small), cases(large)
    with site.scratch() as place:
        place.admin.execute(TABLES)
        for case, title in SHOWN.items():
            rounds = [[_seconds(place.admin, *run[case]) for run in (few, many)] for _ in range(3)]
            short, long = map(min, zip(*rounds, strict=True))
            section.record(title, {f"{small:,}": short * 1000, f"{large:,}": long * 1000}, "ms")
            section.at_most(LIMIT, title, "time for 10 times as many", long / short)
    return section
