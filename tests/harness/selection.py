"""Leaves out, at collection, the tests that cannot apply to the PostgreSQL under test.

They are deselected and not skipped, so that a skip in a report is never routine.
"""

import pytest

from throwaway import Installation, ServerError

NEWEST = 18

EXTENSION_OF_MARKER = {"pgvector": "vector", "postgres_fdw": "postgres_fdw", "contrib": "pg_trgm"}


def pytest_configure(config: pytest.Config) -> None:
    for marker in (
        "pgvector: needs pgvector",
        "postgres_fdw: needs postgres_fdw",
        "contrib: needs pg_trgm, or another of the extensions that come with it",
        "min_version(major): needs this version of PostgreSQL or a later one",
        "newest_only: slow, and no different on older versions of PostgreSQL",
    ):
        config.addinivalue_line("markers", marker)
    try:
        Installation.of()
    except ServerError as error:
        raise pytest.UsageError(str(error)) from None


def pytest_report_header() -> str:
    return Installation.of().config("version")


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    installation = Installation.of()
    unmet = {marker for marker, name in EXTENSION_OF_MARKER.items() if not installation.has_extension(name)}
    if installation.major < NEWEST:
        unmet.add("newest_only")
    elif unmet:
        raise pytest.UsageError(f"PostgreSQL {NEWEST} runs every test, but lacks {', '.join(sorted(unmet))}")

    def applies(item: pytest.Item) -> bool:
        return not any(
            marker.name in unmet or (marker.name == "min_version" and installation.major < marker.args[0])
            for marker in item.iter_markers()
        )

    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)
