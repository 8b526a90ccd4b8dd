"""Cuts a tree of manuals into passages, and embeds them. pgrx-config/setup-corpus runs it."""

import gzip
import html
import importlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

WORDS_PER_PASSAGE = 50
# Most manuals come both as their source and as HTML, and each is read once.
SUFFIXES = {
    "linux-doc-6.1": (".rst.txt",),
    "python3.11-doc": (".rst.txt",),
    "perl-doc": (".pod",),
    "git-doc": (".txt",),
}


def _words(path: Path) -> list[str]:
    data = path.read_bytes()
    text = (gzip.decompress(data) if path.suffix == ".gz" else data).decode(errors="replace")
    if path.suffix == ".html":
        # The menus around a page are the same on thousands of them.
        if content := re.search(r'<(article|main)\b|role="main"', text):
            text = text[content.end() :].partition(">")[2]
        text = re.sub(r"(?s)<(script|style|nav|head|footer)\b.*?</\1>", " ", text)
        text = html.unescape(re.sub(r"<[^>]*>", " ", text))
    return list(filter(re.compile(r"[^\W_]").search, text.split()))


def _passages(root: Path) -> Iterator[tuple[Path, str]]:
    seen = set()
    for package in sorted(root.iterdir()):
        suffixes = SUFFIXES.get(package.name, (".html",))
        for path in sorted(package.rglob("*")):
            if path.is_symlink() or not path.name.endswith(suffixes):
                continue
            words = _words(path)
            for start in range(0, len(words) - WORDS_PER_PASSAGE // 2, WORDS_PER_PASSAGE):
                if (passage := " ".join(words[start : start + WORDS_PER_PASSAGE])) not in seen:
                    seen.add(passage)
                    yield path, passage


def main(root: Path, output: Path) -> None:
    paths, passages = zip(*_passages(root), strict=True)
    # It is installed only for this.
    wordllama = importlib.import_module("wordllama")
    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__path__[0]), disable_download=True)
    np.savez(
        output,
        vectors=model.embed(list(passages), norm=True).astype(np.float32),
        files=np.unique([str(path) for path in paths], return_inverse=True)[1],
        folders=np.unique([str(path.parent) for path in paths], return_inverse=True)[1],
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
