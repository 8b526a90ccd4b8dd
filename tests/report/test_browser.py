"""The page, written by psql and opened in Chromium."""

import json
from pathlib import Path

import pytest

from clients.examples import node_project, run
from report.worlds import company, everything_named

pytestmark = pytest.mark.newest_only

OWN_ELEMENTS = {
    "header",
    "h1",
    "h2",
    "h3",
    "p",
    "output",
    "input",
    "nav",
    "a",
    "main",
    "footer",
    "script",
    "section",
    "div",
    "span",
    "b",
    "bdi",
    "kbd",
    "small",
    "code",
    "time",
    "details",
    "summary",
    "table",
    "thead",
    "tbody",
    "tr",
    "th",
    "td",
}

# Each id, and how it shows.
IDS = {
    "</script><script>document.title=1</script>": None,
    "<img src=x.png onerror='document.title=1'><!--": None,
    "\"'`&lt; %s %1$s \\n  $js$": None,
    "Zoë 日本語 שלום 🔑": None,
    "a\u202eb\u200bc\U000e0041": "aU+202EbU+200BcU+E0041",
    "a\r\n\x1b[2J\x85": "aU+000DU+000AU+001B[2JU+0085",
    "W" * 400: None,
}


def browse(db, folder, *arguments):
    page = folder / "report.html"
    written = db.run("psql", "-X", "-Atc", "SELECT cc_report()", role="operator").stdout
    assert written.isascii()
    page.write_text(written)
    with node_project(Path(__file__).parent / "browser", "report-browser") as project:
        found = json.loads(run("node", project / "browse.js", page, *arguments))
    assert (found["requests"], found["complaints"]) == ([page.as_uri()], [])
    return found


def test_it_can_be_searched_and_printed(db, tmp_path):
    company(db).operator.sql("SELECT cc_create_user('deli' || n) FROM generate_series(1, 12) n")
    searches = [word for query in ('"eli"', "DELI7", "(.*") for word in ("--search", query)]

    found = browse(db, tmp_path, *searches, "--pdf", tmp_path / "report.pdf")

    screen, printed = found["screen"], found["print"]
    whole_word, part, nothing = found["searches"].values()
    assert whole_word["items"] == ["launch", "launch", "eli"]
    assert whole_word["sections"] == ["Collections", "Open to everyone or guests", "Other users"]
    assert whole_word["tally"] == f'3 of {len(screen["items"])} rows match "eli"'
    assert "handbook" in part["items"] and "design" not in part["items"]
    assert nothing["items"] == []
    # Folded lists open for a search, and on paper.
    assert "plain" not in screen["texts"] and "plain" in printed["texts"]
    assert printed["items"] == screen["items"]
    assert (screen["controls"], printed["controls"]) == (2, 0)
    assert (tmp_path / "report.pdf").read_bytes().startswith(b"%PDF")


def test_users_text_stays_text(db, tmp_path):
    for name in IDS:
        everything_named(db, name)

    found = browse(db, tmp_path, "--search", "</script>")

    assert found["title"] == "Access report"
    assert set(found["elements"]) <= OWN_ELEMENTS
    assert {shown or name for name, shown in IDS.items()} <= set(found["screen"]["texts"])
    assert not found["screen"]["overflows"]
    assert next(iter(IDS)) in found["searches"]["</script>"]["items"]


def test_the_policy_stops_whatever_is_added_to_the_page(db, tmp_path):
    page = tmp_path / "report.html"
    (tmp_path / "added.js").write_text("document.title = 'file'")
    added = "<script>document.title = 'inline'</script><script src=added.js></script><img src=added.png>"
    page.write_text(db.operator.value("SELECT cc_report()").replace("</main>", added + "</main>"))

    with node_project(Path(__file__).parent / "browser", "report-browser") as project:
        found = json.loads(run("node", project / "browse.js", page))

    assert found["title"] == "Access report"
    assert sum("Content Security Policy" in complaint for complaint in found["complaints"]) == 3
