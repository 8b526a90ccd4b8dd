"""From a file's bytes to passages of plain text."""

import codecs
import re
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from html.parser import HTMLParser

PASSAGE_LENGTH = 900

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
FALLBACK_ENCODING = "Windows-1252"

UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def decode(data: bytes) -> str | None:
    """The text, if it is UTF-8 or says how it is encoded."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    with suppress(UnicodeError):
        return data.decode()
    if declared := re.search(rb"<meta[^>]+charset=[\"']?([\w-]+)", data[:2048], re.IGNORECASE):
        with suppress(LookupError, UnicodeError):
            return data.decode(declared[1].decode())
    return None


def one_line(text: str) -> str:
    """Single spaces, and nothing that a terminal would act on."""
    return " ".join(UNPRINTABLE.sub(" ", text).split())


def passages(paragraphs: Iterable[str]) -> list[str]:
    """Joins short paragraphs and splits long ones."""
    found: list[str] = []
    for paragraph in filter(None, map(one_line, paragraphs)):
        if len(paragraph) > PASSAGE_LENGTH:
            found += textwrap.wrap(paragraph, PASSAGE_LENGTH)
        elif found and len(found[-1]) + len(paragraph) < PASSAGE_LENGTH:
            found[-1] += " " + paragraph
        else:
            found.append(paragraph)
    return found


def read_plain(source: str) -> tuple[str, list[str]]:
    """No title, and the passages."""
    return "", passages(re.split(r"\n\s*\n", source))


def read_markdown(source: str) -> tuple[str, list[str]]:
    """The opening heading, if there is one, and the passages."""
    source = re.sub(r"\A---\r?\n.*?\n---\r?\n", "", source, flags=re.DOTALL).lstrip()
    title = re.match(r"#+ +(.+)", source)
    source = re.sub(r"!?\[([^][\n]*)\]\([^()\n]*\)", r"\1", source)
    source = re.sub(r"^#+ +|^```.*|\*\*|`", "", source, flags=re.MULTILINE)
    return one_line(title[1]) if title else "", read_plain(source)[1]


def read_html(source: str) -> tuple[str, list[str]]:
    """The title, if there is one, and the passages."""
    page = _Page()
    page.feed(source)
    page.close()
    return one_line(page.title), passages(page.paragraphs)


class _Page(HTMLParser):
    BLOCKS = frozenset({"p", "div", "br", "li", "dt", "dd", "td", "th", "pre", "h1", "h2", "h3", "h4", "h5"})
    NOT_PROSE = frozenset({"title", "script", "style", "nav", "svg"})
    NAVIGATION_CLASSES = frozenset({"navheader", "navfooter", "toc", "titlepage", "id_link"})

    def __init__(self) -> None:
        super().__init__()
        self.title = ""
        self.paragraphs = [""]
        # The element being left out, once for each of its kind that is open.
        self._left_out: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if self._left_out:
            if tag == self._left_out[0]:
                self._left_out.append(tag)
        elif tag in self.NOT_PROSE or dict(attrs).get("class") in self.NAVIGATION_CLASSES:
            self._left_out.append(tag)
        elif tag in self.BLOCKS:
            self.paragraphs.append("")

    def handle_endtag(self, tag: str) -> None:
        if tag in self._left_out:
            self._left_out.pop()
        elif tag in self.BLOCKS:
            self.paragraphs.append("")

    def handle_data(self, data: str) -> None:
        if not self._left_out:
            self.paragraphs[-1] += data
        elif self._left_out == ["title"]:
            self.title += data
