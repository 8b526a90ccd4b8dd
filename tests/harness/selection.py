"""Leaves out, at collection, the tests that cannot apply to the PostgreSQL under test.

They are deselected and not skipped, so that a skip in a report is never routine.
It also marks the suites that pgrx-config/test leaves out of some runs.
"""

from pathlib import Path

import pytest

from throwaway import Installation, ServerError

NEWEST = 18

TESTS = Path(__file__).parents[1]

EXTENSION_OF_MARKER = {
    "pgvector": "vector",
    "postgres_fdw": "postgres_fdw",
    "contrib": "pg_trgm",
    "distribution": "pg_repack",
}

# The folders and files that get each marker.
SUITES = {
    # Only `make test-all` runs these. No rule of safety may have its only test here.
    "slow": (
        # Work and memory, where other suites check the answers.
        "bench",
        "cost",
        "search/test_cache_size.py",
        "search/test_lookup_cost.py",
        # Other people's programs.
        "clients/test_drivers.py",
        "clients/test_open_webui.py",
        "tools",
        # They build the extension for a second version of PostgreSQL.
        "operations/test_pg_upgrade.py",
        "search/test_vector_index_upkeep.py",
        # Packaging, the demo, and the tests' own machinery.
        "clients/test_packages.py",
        "reference/test_reference_shrinking.py",
        "releases/test_packages.py",
        "releases/test_setup.py",
        "releases/test_upgrade_steps.py",
        "test_demo.py",
    ),
    # The tests of our own index, which need little more of pgvector than its type.
    "any_pgvector": (
        "resources",
        "search/test_vector_index.py",
        "search/test_vector_index_tables.py",
        "search/test_vector_index_upkeep.py",
    ),
    # The tools are the same on every server.
    "newest_only": ("tools",),
    # Plain SQL and the model. What passes on the oldest and the newest version is not run on those between.
    "portable": ("audit", "converters", "cost", "decision", "management", "reference", "report", "sync"),
}


def pytest_configure(config: pytest.Config) -> None:
    for marker in (
        "pgvector: needs pgvector 0.8 or later",
        "any_pgvector: beside that marker, makes do with an earlier pgvector",
        "postgres_fdw: needs postgres_fdw",
        "contrib: needs pg_trgm, or another of the extensions that come with it",
        "distribution: needs pg_repack or pg_partman, which only the distribution's PostgreSQL has",
        "slow: left out of `make test`",
        "portable: left out on versions between the oldest and the newest",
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


def mark_suites(items: list[pytest.Item]) -> None:
    for marker, names in SUITES.items():
        paths = {TESTS / name for name in names}
        if missing := [str(path) for path in paths if not path.exists()]:
            raise pytest.UsageError(f"{__file__} names what is not there: {', '.join(missing)}")
        for item in items:
            if item.path in paths or item.path.parent in paths:
                item.add_marker(marker)


@pytest.hookimpl(tryfirst=True)  # Before -m looks at the markers.
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    mark_suites(items)
    installation = Installation.of()
    unmet = {marker for marker, name in EXTENSION_OF_MARKER.items() if not installation.has_extension(name)}
    if installation.major < NEWEST:
        unmet.add("newest_only")
    elif lacking := sorted(unmet - {"distribution"}):
        raise pytest.UsageError(f"PostgreSQL {NEWEST} runs every other test, but lacks {', '.join(lacking)}")

    has_old_pgvector = installation.pgvector_version() < (0, 8)

    def applies(item: pytest.Item) -> bool:
        if (
            has_old_pgvector
            and item.get_closest_marker("pgvector")
            and not item.get_closest_marker("any_pgvector")
        ):
            return False
        return not any(
            marker.name in unmet or (marker.name == "min_version" and installation.major < marker.args[0])
            for marker in item.iter_markers()
        )

    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)
