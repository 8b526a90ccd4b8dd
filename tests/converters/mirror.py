"""Converts, applies, and reads the chunks as each user."""

import json
from typing import Any

from harness import Database

PEOPLE = ["ana", "ben", "cy", "oli"]
DIRECTORIES = ["scim", "graph_directory", "google_directory"]


class Mirror:
    def __init__(self, db: Database) -> None:
        self.db = db

    def apply(self, converter: str, pages: object, **arguments: object) -> list[tuple[str, str | None]]:
        """What was noted or refused. It always asks to prune, so that only the document prevents that."""
        if converter not in DIRECTORIES:
            arguments.setdefault("collection", "root")
        named = "".join(f", {name} => %s" for name in arguments)
        rows = self.db.operator.sql(
            f"""SELECT action, resource_id
                FROM cc_apply(cc_from_{converter}(%s{named}), mirror => true, prune => true)
                WHERE action IN ('noted', 'refused') AND resource_id IS NOT NULL ORDER BY 1, 2""",
            json.dumps(pages),
            *arguments.values(),
        )
        return list(dict.fromkeys(rows))

    def changes(self, converter: str, pages: object, complete: bool = False) -> list[str]:
        """What a directory's pages write."""
        call = f"cc_apply(cc_from_{converter}(%s, complete => %s), prune => true)"
        return self.db.operator.column(
            f"SELECT action FROM {call} WHERE action <> 'noted'", json.dumps(pages), complete
        )

    def share(self, *principals: str) -> None:
        """Gives each principal a document, which has its reference as an id."""
        fields = ("principal_type", "principal_id")
        entries = {name: dict(zip(fields, name.split(":", 1), strict=False)) for name in principals}
        documents = [
            {
                "id": name,
                "collection": "shares",
                "acl": [entry | {"ace_type": "allow", "permissions": "read"}],
            }
            for name, entry in entries.items()
        ]
        document = {"mirror": True, "collections": [{"id": "shares"}], "documents": documents}
        self.db.operator.sql("SELECT cc_apply(%s)", document)
        self.store(*principals)

    def readers_of(self, *documents: str) -> dict[str, str]:
        """The same as `readers`, for several documents at once."""
        found: dict[str, list[str]] = {document: [] for document in documents}
        for user in self.db.column(
            "SELECT id FROM cc_users WHERE enabled AND id = ANY (%s) ORDER BY 1", PEOPLE
        ):
            with self.db.acting(user) as c:
                for document in set(c.column("SELECT document_id FROM chunks")) & set(found):
                    found[document].append(user)
        return {document: " ".join(users) for document, users in found.items()}

    def store(self, *documents: str, collection: str | None = None) -> None:
        self.db.sql("INSERT INTO chunks SELECT unnest(%s::text[]), %s", list(documents), collection)

    def readers(self, document: str, **identity: object) -> str:
        assert self.db.value("SELECT count(*) FROM chunks WHERE document_id = %s", document) > 0

        def reads(user: str) -> bool:
            if not self.db.sql("SELECT 1 FROM cc_users WHERE id = %s AND enabled", user):
                return False
            with self.db.acting(user, **identity) as c:
                return bool(c.sql("SELECT 1 FROM chunks WHERE document_id = %s", document))

        return " ".join(user for user in PEOPLE if reads(user))


def scim_user(name: str, **attributes: object) -> dict[str, Any]:
    return {
        "schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"],
        "id": name,
        "externalId": f"id-of-{name}",
        "userName": name,
        "active": True,
        "emails": [{"value": f"{name}@example.com", "type": "work", "primary": True}],
        **attributes,
    }


def scim_group(name: str, *members: str, **attributes: object) -> dict[str, Any]:
    return {
        "schemas": ["urn:ietf:params:scim:schemas:core:2.0:Group"],
        "id": name,
        "displayName": name.title(),
        "members": [{"value": member} for member in members],
        **attributes,
    }
