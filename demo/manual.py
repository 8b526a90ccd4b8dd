"""A small company's knowledge base, made from the PostgreSQL manual and guarded by clearance."""

import re
from pathlib import Path

from demo import text
from demo.library import PEOPLE, DemoError, Document, Library
from throwaway.installation import from_environment

QUESTION = "how is a password encrypted?"

# The first page of a part of the manual, and the collection, compartment and sensitivity that it gets.
PARTS = {
    "tutorial.html": ("onboarding", "general", "public"),
    "sql.html": ("sql-guide", "general", "internal"),
    "client-interfaces.html": ("app-development", "engineering", "internal"),
    "server-programming.html": ("platform", "engineering", "confidential"),
    "admin.html": ("runbooks", "operations", "confidential"),
}

SCOPES = [
    ("Staff", "general", "internal", PEOPLE),
    ("Engineering", "engineering", "confidential", ("ben",)),
    ("Operations", "operations", "confidential", ("cleo",)),
]

CAST = {
    "ana": "an analyst: onboarding, sql-guide",
    "ben": "a developer: the same, and app-development, platform",
    "cleo": "runs the servers: the same as ana, and runbooks",
}


class Manual:
    def __init__(self) -> None:
        unpacked = Path(from_environment("CC_HOME"), "unpacked", "manual")
        found = [
            index
            for root in (Path("/"), unpacked)
            for index in sorted(root.glob("usr/share/doc/postgresql-doc-*/html/index.html"))
        ]
        if not found:
            raise DemoError(
                "the PostgreSQL manual is not here",
                '"make demo" fetches it where there is apt. Or use your own files: "make demo DOCS=folder".',
            )
        self.root = found[-1].parent
        self.files = sorted(self.root.glob("*.html"))

    def read(self) -> Library:
        pages = {file.name: file.read_text(encoding="utf-8") for file in self.files}
        documents = []
        for name, source in pages.items():
            if part := _part_of(name, pages):
                title, passages = text.read_html(source)
                if passages:
                    unnumbered = re.sub(r"^(Chapter |Part )?[\dIVX.]+\. ", "", title)
                    documents.append(Document(name, PARTS[part][0], unnumbered, passages))
        permissions = {
            "users": [{"id": person} for person in PEOPLE],
            "compartments": [{"id": compartment} for _, compartment, _, _ in SCOPES],
            "scopes": [
                {
                    "id": scope,
                    "compartments": [compartment],
                    "max_sensitivity": ceiling,
                    "members": [f"user:{person}" for person in people],
                }
                for scope, compartment, ceiling, people in SCOPES
            ],
            "collections": [
                {"id": name, "default_access": "tenant", "compartment": compartment, "sensitivity": level}
                for name, compartment, level in PARTS.values()
            ],
            "documents": [{"id": document.id, "collection": document.collection} for document in documents],
        }
        return Library(documents, permissions, CAST, QUESTION)


def _part_of(name: str, pages: dict[str, str]) -> str | None:
    """Follows the "Up" links from a page, until it reaches one of PARTS or the top."""
    while name not in PARTS:
        up = re.search(r'accesskey="u" href="([^"]+)"', pages.get(name, ""))
        if not up:
            return None
        name = up[1]
    return name
