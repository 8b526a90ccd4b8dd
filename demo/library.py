"""What the demo loads, whichever text it comes from."""

from dataclasses import dataclass
from typing import Any

PEOPLE = ("ana", "ben", "cleo")


class DemoError(Exception):
    """Something that the user can put right."""

    def __init__(self, message: str, hint: str) -> None:
        super().__init__(message)
        self.hint = hint


@dataclass(frozen=True)
class Document:
    id: str
    collection: str
    title: str
    passages: list[str]


@dataclass(frozen=True)
class Library:
    documents: list[Document]
    permissions: dict[str, Any]
    """The argument of `cc_apply`."""
    cast: dict[str, str]
    """What each person may read, in words."""
    question: str | None
    """None to search for words that are common in the documents."""
