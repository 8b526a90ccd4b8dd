"""The manual is true: its SQL runs and gives what it says, its reference is complete, and its links resolve.

harness/manual.py says how a page states a result.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Client, Cluster, Database
from harness.manual import BLOCK, anchor_of, fault, statements

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def name_of(page: Path) -> str:
    return str(page.relative_to(ROOT))


def sql_of(page: Path) -> str:
    return "".join(body for language, body in BLOCK.findall(page.read_text()) if language == "sql")


def prose_of(page: Path) -> str:
    return BLOCK.sub("", page.read_text())


def run(client: Client, script: str) -> None:
    for statement, stated in statements(script):
        found = fault(client, statement, stated)
        assert found is None, found


def pages_with_sql() -> Iterator[object]:
    needs = {"pgvector": r"\bvector\b", "postgres_fdw": r"\bpostgres_fdw\b"}
    for page in PAGES:
        if script := sql_of(page):
            marks = [getattr(pytest.mark, mark) for mark, word in needs.items() if re.search(word, script)]
            yield pytest.param(page, marks=marks, id=name_of(page))


@pytest.mark.parametrize("page", list(pages_with_sql()))
def test_the_sql_runs_and_gives_what_the_page_says(cluster: Cluster, page: Path) -> None:
    script = sql_of(page)
    creates_it = re.search(r"CREATE EXTENSION (IF NOT EXISTS )?chunk_clearance", script)
    run(cluster.database(extension=not creates_it), script)


@pytest.mark.newest_only
def test_a_page_that_says_something_false_fails(db: Database) -> None:
    run(db, "SELECT ';', true, NULL; -- => ; | t | NULL\nSELECT 1 / 0; -- => ERROR 22012")
    for wrong in ["SELECT 1; -- => 2", "SELECT 1 / 0;", "SELECT 1; -- => ERROR 22012", "SELECT 1"]:
        with pytest.raises(AssertionError):
            run(db, wrong)


# The reference

PUBLIC = """
    SELECT d.objid FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid,
           pg_identify_object(d.classid, d.objid, 0) o
    WHERE e.extname = 'chunk_clearance' AND d.deptype = 'e' AND o.schema = 'public' AND o.type = %s
"""


def documented(pattern: str, page: str = "reference.md") -> list[tuple[str, ...]]:
    """The table rows of a page that begin with the pattern."""
    return re.findall(r"^\| " + pattern, (ROOT / "docs" / page).read_text(), re.MULTILINE)


def test_every_public_function_and_view_has_a_comment(db: Database) -> None:
    for kind, catalog in [("function", "pg_proc"), ("view", "pg_class")]:
        comments = db.sql(f"SELECT objid, obj_description(objid, %s) FROM ({PUBLIC}) p", catalog, kind)
        assert comments and [oid for oid, comment in comments if not comment] == []


def test_the_reference_has_every_function_with_its_arguments_and_columns(db: Database) -> None:
    # Of a function's overloads, the reference shows the one with the most optional arguments.
    functions = db.sql(
        f"""SELECT DISTINCT ON (proname) proname, pronargs, pronargdefaults,
                   coalesce(proargnames, string_to_array(oidvectortypes(proargtypes), ', ')),
                   format_type(prorettype, NULL)
            FROM pg_proc WHERE oid IN ({PUBLIC}) ORDER BY proname, pronargdefaults DESC, pronargs DESC""",
        "function",
    )
    real = {}
    for name, count, optional, names, returns in functions:
        groups = ", ".join(names[: count - optional]), ", ".join(names[count - optional : count])
        result = f"({', '.join(names[count:])})" if names[count:] else returns
        real[name] = ("; ".join(groups).removesuffix("; "), "" if result == "void" else result)
    rows = documented(r"`(cc_\w+)\((.*?)\)`(?: → `(.*?)`)?")
    assert {name: (arguments, result) for name, arguments, result in rows} == real


def test_the_reference_has_every_view_with_its_columns(db: Database) -> None:
    views = db.sql(
        f"""SELECT attrelid::regclass::text, string_agg(attname, ', ' ORDER BY attnum)
            FROM pg_attribute WHERE attrelid IN ({PUBLIC}) GROUP BY attrelid""",
        "view",
    )
    assert dict(documented(r"`(cc_\w+)` \| `(.*?)`")) == dict(views)


def test_the_reference_has_every_setting_with_its_default(db: Database) -> None:
    db.sql("SELECT cc_cache_bytes()")
    settings = db.sql("SELECT name, current_setting(name) FROM pg_settings WHERE starts_with(name, 'cc.')")
    assert dict(documented(r"`(cc\.\w+)` \| `(.*?)`")) == dict(settings)


@pytest.mark.newest_only
def test_every_finding_of_the_doctor_is_documented() -> None:
    paths = [*ROOT.glob("sql/doctor/*.sql"), *ROOT.glob("sql/*/doctor.sql"), ROOT / "sql/restore/whole.sql"]
    paths.append(ROOT / "sql/timescale.sql")
    source = "".join(path.read_text() for path in paths)
    real = {
        (code, severity)
        for severity, codes in re.findall(
            r"(?:SELECT (?:DISTINCT )?|\(\s*)'(error|warning)', ([^,]+),", source
        )
        for code in re.findall(r"'([a-z_]{2,})'", codes)
    }
    assert set(documented(r"`(\w+)` \| (error|warning) \|", "troubleshooting.md")) == real


# Links


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return set(map(anchor_of, headings))


def links(page: Path) -> list[str]:
    return re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", prose_of(page))


@pytest.mark.newest_only
@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=name_of)
def test_relative_links_resolve(page: Path) -> None:
    def resolves(link: str) -> bool:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert [link for link in links(page) if not resolves(link)] == []


@pytest.mark.newest_only
def test_the_readme_links_to_every_page() -> None:
    assert {name_of(page) for page in PAGES[1:]} - set(links(PAGES[0])) == set()
