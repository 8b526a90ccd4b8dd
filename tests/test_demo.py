"""The demo, run as `make demo`, `make psql` and `make stop` run it."""

import os
import re
import subprocess
import sys
import uuid

import psycopg
import pytest

from demo.__main__ import best_psql
from demo.server import watching
from harness import Client, Installation, Server
from report.page import Page
from throwaway import ServerError

pytestmark = pytest.mark.newest_only

PEOPLE = ("ana", "ben", "cleo")


class Demo:
    """Has a name of its own, to leave alone a demo that someone is using."""

    def __init__(self):
        self.name = f"demo-{uuid.uuid4().hex[:8]}"

    def run(self, *arguments, stdin="", status=0):
        command = [sys.executable, "-m", "demo", "--name", self.name, *arguments]
        wide = os.environ | {"COLUMNS": "110"}
        result = subprocess.run(command, input=stdin, env=wide, capture_output=True, text=True)
        assert result.returncode == status, result.stderr
        return result

    @property
    def server(self):
        return Server.find(self.name)

    def read(self, person, columns="document_id"):
        with Client(self.server.connect("demo", "demo")) as c, c.acting(person):
            return set(c.column(f"SELECT {columns} FROM chunks"))

    def everything(self, query):
        with Client(self.server.connect("demo")) as c:
            return c.sql(query)


@pytest.fixture
def demo():
    demo = Demo()
    yield demo
    if server := demo.server:
        server.destroy()


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def answers(output):
    """The documents shown for each search: ana's, ben's, cleo's, and the one after the deny."""
    searches = re.split(r"^  \w+ reads .* chunks?$", output, flags=re.MULTILINE)[1:]
    return [re.findall(r"^    \d\. .* \[(.*)\]$", search, re.MULTILINE) for search in searches]


def test_on_the_manual_three_people_get_three_answers_and_a_deny_holds(demo):
    output = demo.run("start").stdout

    ana, ben, cleo, after_deny = answers(output)
    assert [len(answer) for answer in (ana, ben, cleo, after_deny)] == [3, 3, 3, 3]
    assert len({ana[0], ben[0], cleo[0]}) == 3
    denied = cleo[0]
    assert denied not in after_deny
    assert re.search(rf"FAIL +acl +deny entry for user:cleo on document:{denied}", output)
    assert "it gives an error: no identity is set" in output
    written = demo.server.directory / "report.html"
    assert written.as_uri() in output
    assert set(Page(written.read_text()).readers("collection:runbooks")) == {"cleo"}

    chunks = demo.everything("SELECT id, collection_id, document_id FROM chunks")
    assert {
        ("onboarding", "tutorial-join.html"),
        ("sql-guide", "ddl-rowsecurity.html"),
        ("app-development", "libpq-pgpass.html"),
        ("platform", "plpgsql-cursors.html"),
        ("runbooks", "auth-password.html"),
    } < {chunk[1:] for chunk in chunks}
    for person, shown, collections, hidden in (
        ("ana", ana, set(), None),
        ("ben", ben, {"app-development", "platform"}, None),
        ("cleo", after_deny, {"runbooks"}, denied),
    ):
        collections |= {"onboarding", "sql-guide"}
        readable = {
            id for id, collection, document in chunks if collection in collections and document != hidden
        }
        assert demo.read(person, "id") == readable
        assert set(shown) <= demo.read(person)


def test_each_subfolder_is_a_collection_that_one_person_reads(demo, tmp_path):
    files = {
        "finance/budget.txt": "The travel budget doubles.",
        "finance/last year/old budget.md": "# Old\n\nThe travel budget was small.",
        "people & pay/o'brien 100%s.html": "<title>Pay</title><p>Travel is paid back.</p>",
        "sales/a.md": "Travel to customers.",
        "sales/b\\c.md": "Budget for dinners.",
        "sales/picture.png": "not text",
        ".git/notes.txt": "hidden",
    }
    output = demo.run("start", "--docs", write(tmp_path / "my docs", files)).stdout

    ana, ben, cleo, after_deny = map(set, answers(output))
    assert ana == demo.read("ana") == {"finance/budget.txt", "finance/last year/old budget.md"}
    assert ben == demo.read("ben") == {"people & pay/o'brien 100%s.html"}
    assert cleo == {"sales/a.md", "sales/b\\c.md"}
    assert after_deny == demo.read("cleo") < cleo
    assert len(after_deny) == 1
    assert demo.read("ana", "collection_id") == {"finance", "finance/last year"}


@pytest.mark.parametrize(
    ("names", "shown"),
    [
        (["a.txt"], [{"a.txt"}, set(), set()]),
        (["a.txt", "b.txt", "c.txt", "d.txt"], [{"a.txt", "d.txt"}, {"b.txt"}, {"c.txt"}]),
        (["a.txt", "x/b.txt", "x/c.txt"], [{"a.txt"}, {"x/b.txt", "x/c.txt"}, {"a.txt", "x/b.txt"}]),
    ],
    ids=["one file", "flat", "two collections"],
)
def test_a_folder_with_few_subfolders_is_still_shared_out(demo, tmp_path, names, shown):
    output = demo.run("start", "--docs", write(tmp_path, dict.fromkeys(names, "It's so."))).stdout

    assert list(map(set, answers(output)[:3])) == shown
    assert "FAIL  acl" in output


def test_odd_files_are_read_or_skipped_with_a_note(demo, tmp_path):
    files = {
        "bom.txt": "Café".encode("utf-8-sig"),
        "wide.TXT": "Café".encode("utf-16"),
        "windows.txt": "Café".encode("cp1252"),
        "declared.html": '<meta charset="koi8-r"><script>no()</script><p>Кафе</p>'.encode("koi8-r"),
        os.fsdecode(b"caf\xe9.md"): "---\r\ntag: no\r\n---\r\n[Café](page.md)",
        "escape\x1b[2J.txt": "Café\x1b",
        "binary.txt": b"\x89PNG\0\0",
        "blank.md": " \n",
    }
    result = demo.run("start", "--docs", write(tmp_path, files))

    assert dict(demo.everything("SELECT document_id, body FROM chunks")) == {
        **dict.fromkeys(["bom.txt", "wide.TXT", "windows.txt", "caf\\xe9.md", "escape\x1b[2J.txt"], "Café"),
        "declared.html": "Кафе",
    }
    assert 'read "windows.txt" as Windows-1252' in result.stderr
    assert 'skipped "binary.txt": it is binary' in result.stderr
    assert 'skipped "blank.md": it has no text' in result.stderr
    assert "\x1b" not in result.stdout + result.stderr


@pytest.mark.parametrize(
    ("name", "message"),
    [("missing", "does not exist"), ("slides/a.pdf", "is not a folder"), ("slides", "found no text in")],
)
def test_a_folder_with_nothing_to_read_is_an_error_and_starts_no_server(demo, tmp_path, name, message):
    write(tmp_path, {"slides/a.pdf": "%PDF"})

    errors = demo.run("start", "--docs", tmp_path / name, status=1).stderr

    assert re.search(rf"^error: .*{message}.*\nhint: ", errors, re.MULTILINE)
    assert demo.server is None


def test_a_second_run_resets_the_same_server_until_a_file_changes(demo, tmp_path):
    first = demo.run("start", "--docs", write(tmp_path, {"a.txt": "One", "b.txt": "Two"}))
    pid = demo.server.pid
    demo.everything("DELETE FROM chunks")

    assert demo.run("start", "--docs", tmp_path).stdout == first.stdout
    assert demo.server.pid == pid

    demo.run("start", "--docs", write(tmp_path, {"a.txt": "Six"}))
    assert demo.read("ana", "body") == {"Six"}


def test_psql_gets_in_strangers_do_not_and_stop_removes_everything(demo, tmp_path):
    assert "the demo is not running" in demo.run("psql", status=1).stderr
    demo.run("start", "--docs", write(tmp_path, {f"{person}.txt": f"Only for {person}" for person in PEOPLE}))
    server = demo.server
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        server.connect("demo", "demo", password="wrong")
    server.stop()

    suggested = "\n".join(re.findall(r"^    (.*)", demo.run("psql").stdout, re.MULTILINE))
    session = demo.run("psql", stdin=suggested)
    assert session.stderr == ""
    assert re.findall(r"\| Only for (\w+)", session.stdout) == ["ben"]

    demo.run("stop")
    assert server.pid is None
    assert not server.directory.exists()
    assert "not running" in demo.run("stop").stdout


def test_psql_is_the_users_own_if_they_have_one_that_works(tmp_path, monkeypatch):
    installation = Installation.of()
    write(tmp_path, {"broken/psql": "#!/bin/sh\nexit 1", "working/psql": "#!/bin/sh"})
    for program in tmp_path.glob("*/psql"):
        program.chmod(0o755)

    monkeypatch.setenv("PATH", f"{installation.bindir}:{tmp_path}/broken")
    assert best_psql(installation) == installation.program("psql")
    monkeypatch.setenv("PATH", f"{installation.bindir}:{tmp_path}/broken:{tmp_path}/working")
    assert best_psql(installation) == tmp_path / "working/psql"


def test_a_server_that_dies_under_the_demo_shows_the_end_of_its_log():
    with Server.create() as server, server.connect() as connection:
        server.kill(connection.info.backend_pid)

        with pytest.raises(ServerError, match="was terminated by signal 9"), watching(server):
            connection.execute("SELECT 1")
