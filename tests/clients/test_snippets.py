"""The pages about clients quote only code that the tests in this folder run."""

import re

import pytest

from clients.examples import CHECKOUT, EXAMPLES

pytestmark = pytest.mark.newest_only

FOLDER_OF_LANGUAGE = {"python": "python", "js": "node", "rust": "rust/src", "pgsql": "recipes"}


@pytest.mark.parametrize("page", ["clients.md", "frameworks.md"])
def test_each_snippet_is_part_of_an_example(page):
    fence = rf"^```({'|'.join(FOLDER_OF_LANGUAGE)})\n(.*?)^```"
    snippets = re.findall(fence, (CHECKOUT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)

    assert snippets
    for language, snippet in snippets:
        files = (EXAMPLES / FOLDER_OF_LANGUAGE[language]).glob("*.*")
        assert any(snippet in file.read_text() for file in files), snippet
