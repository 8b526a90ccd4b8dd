"""The user's own files, with a collection for each subfolder, guarded by ACLs."""

import os
from pathlib import Path, PurePosixPath
from typing import Any

from demo import screen, text
from demo.library import PEOPLE, DemoError, Document, Library

READERS = {
    ".txt": text.read_plain,
    ".text": text.read_plain,
    ".rst": text.read_plain,
    ".md": text.read_markdown,
    ".markdown": text.read_markdown,
    ".html": text.read_html,
    ".htm": text.read_html,
}

# The collection of the files that are in no subfolder.
TOP = "."


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root.expanduser().resolve()
        if not self.root.is_dir():
            problem = "is not a folder" if self.root.exists() else "does not exist"
            raise DemoError(f'"{root}" {problem}', "Give a folder of text, Markdown or HTML files.")
        self.files: list[Path] = []
        for directory, subfolders, names in os.walk(self.root, onerror=self._report_unreadable):
            subfolders[:] = [name for name in subfolders if not name.startswith(".")]
            paths = (Path(directory, name) for name in names if not name.startswith("."))
            self.files += [path for path in paths if path.suffix.lower() in READERS and path.is_file()]
        self.files.sort()

    def read(self) -> Library:
        documents = list(filter(None, map(self._read_file, self.files)))
        if not documents:
            raise DemoError(
                f'found no text in "{self.root}"', f"The demo reads files that end in {', '.join(READERS)}."
            )
        shares = _share_out(documents)
        folders = {str(parent) for d in documents for parent in PurePosixPath(d.id).parents[:-1]}
        folders |= {document.collection for document in documents}
        acls: dict[str, list[dict[str, Any]]] = {}
        for person, references in shares.items():
            entry = {"principal_type": "user", "principal_id": person, "ace_type": "allow"}
            for reference in references:
                acls.setdefault(reference, []).append({**entry, "permissions": "viewer"})
        permissions = {
            "users": [{"id": person} for person in PEOPLE],
            "collections": [
                {"id": name, "parent": name.rpartition("/")[0] or None, "acl": acls.get(f"collection:{name}")}
                for name in sorted(folders)
            ],
            "documents": [
                {"id": d.id, "collection": d.collection, "acl": acls.get(f"document:{d.id}")}
                for d in documents
            ],
        }
        cast = {person: _in_words(references) for person, references in shares.items()}
        return Library(documents, permissions, cast, question=None)

    def _read_file(self, file: Path) -> Document | None:
        name = self._name_of(file)
        try:
            data = file.read_bytes()
        except OSError as error:
            self._report_unreadable(error)
            return None
        decoded = text.decode(data)
        source = data.decode(text.FALLBACK_ENCODING, errors="replace") if decoded is None else decoded
        if "\0" in source:
            screen.note(f'skipped "{name}": it is binary, or UTF-16 with no byte order mark')
            return None
        if decoded is None:
            screen.note(f'read "{name}" as {text.FALLBACK_ENCODING}: it is not UTF-8')
        title, passages = READERS[file.suffix.lower()](source)
        if not passages:
            screen.note(f'skipped "{name}": it has no text')
            return None
        path = PurePosixPath(name)
        return Document(name, str(path.parent), title[:60] or path.stem, passages)

    def _name_of(self, path: Path) -> str:
        """The path below the root, with escapes for bytes that are not UTF-8."""
        return os.fsencode(path.relative_to(self.root)).decode(errors="backslashreplace")

    def _report_unreadable(self, error: OSError) -> None:
        screen.note(f'skipped "{self._name_of(Path(error.filename))}": {error.strerror}')


def _share_out(documents: list[Document]) -> dict[str, list[str]]:
    """Gives each person something different: top-level collections if there are enough, else documents."""
    first_in = {d.collection.partition("/")[0]: f"document:{d.id}" for d in reversed(documents)}
    collections = [f"collection:{name}" for name in sorted(first_in)]
    if len(collections) == 2:
        return dict(zip(PEOPLE, (collections[:1], collections[1:], sorted(first_in.values())), strict=True))
    if len(collections) == 1:
        screen.note("there are no subfolders to share out, so the files are shared out one by one")
    references = collections if len(collections) > 1 else [f"document:{d.id}" for d in documents]
    return {person: references[turn :: len(PEOPLE)] for turn, person in enumerate(PEOPLE)}


def _in_words(references: list[str]) -> str:
    names = [reference.partition(":")[2] for reference in references]
    shown = ["the files in no subfolder" if name == TOP else name for name in names[:3]]
    return (", ".join(shown) or "nothing") + (f" and {len(names) - 3} more" if len(names) > 3 else "")
