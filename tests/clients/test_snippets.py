"""The pages about clients quote only code that is run."""

import json
import re
import sys

import pytest

from clients.examples import CHECKOUT, EXAMPLES, PYTHON_PACKAGE, add_node_package, node_project, run

pytestmark = pytest.mark.newest_only

TOOLS = CHECKOUT / "tests/tools"
FOLDERS_OF_LANGUAGE = {
    "python": [EXAMPLES / "python", TOOLS],
    "js": [EXAMPLES / "node", TOOLS / "node"],
    "rust": [EXAMPLES / "rust/src"],
    "pgsql": [EXAMPLES / "recipes"],
}


def snippets(page):
    fence = rf"^```({'|'.join(FOLDERS_OF_LANGUAGE)})\n(.*?)^```"
    found = re.findall(fence, (CHECKOUT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("page", ["clients.md", "frameworks.md"])
def test_each_snippet_is_part_of_an_example(page):
    for language, snippet in snippets(page):
        files = [file for folder in FOLDERS_OF_LANGUAGE[language] for file in folder.glob("*.*")]
        assert any(snippet in file.read_text() for file in files), snippet


def test_each_snippet_about_the_packages_reads_its_users_row(kb):
    given = f"url = {json.dumps(kb.url('app'))}", 'user_id = "bob"'
    for language, snippet in snippets("packages.md"):
        if language == "python":
            output = run(sys.executable, "-c", "\n".join([*given, snippet]), PYTHONPATH=PYTHON_PACKAGE)
        else:
            with node_project(CHECKOUT / "tests/clients/node", "node-package") as project:
                add_node_package(project)
                script = f"const {', '.join(given)};\n{snippet}"
                output = run("node", "--input-type=module", "--eval", script, cwd=project)
        assert output == "secret\n", snippet
