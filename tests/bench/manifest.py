"""A world in the form that `cc_apply` takes."""

import json
import random
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from bench.world import COMPARTMENTS, SEED, Naming, World

Json = dict[str, Any]


def _principal(world: World, number: int) -> tuple[str, str]:
    users = world.size.users
    return ("user", str(number)) if number < users else ("group", f"g{number - users}")


def _groups(world: World) -> list[Json]:
    members = defaultdict(list)
    for user, groups in enumerate(world.groups_of):
        for group in groups:
            members[group].append(f"user:{user}")
    for group, parent in enumerate(world.group_parent.tolist()):
        members[parent].append(f"group:g{group}")
    return [{"id": f"g{group}", "members": members[group]} for group in range(world.size.groups)]


def manifest(world: World, naming: Naming) -> Json:
    documents = world.size.documents
    acls = defaultdict(list)
    for number, principal, deny in world.entries.tolist():
        kind, name = _principal(world, principal)
        ace_type = "deny" if deny else "allow"
        acls[number].append(
            {"principal_type": kind, "principal_id": name, "ace_type": ace_type, "permissions": "viewer"}
        )

    def resource(number: int, name: str, parent_field: str) -> Json:
        fields: Json = {"id": name}
        if (parent := int(world.parent[number])) >= 0:
            fields[parent_field] = f"c{parent - documents}"
        if number in acls:
            fields |= {"acl": acls[number], "inherit_from_parent": bool(world.inherits[number])}
        return fields

    compartments = [f"area{number}" for number in range(COMPARTMENTS)]
    scope = {"id": "half", "compartments": compartments[::2], "max_sensitivity": "restricted"}
    return {
        "users": [{"id": str(user)} for user in range(world.size.users)],
        "groups": _groups(world),
        "compartments": [{"id": name} for name in compartments],
        "scopes": [{**scope, "members": [f"user:{world.readers[0.5]}"]}],
        "collections": [resource(n, f"c{n - documents}", "parent") for n in world.collections.tolist()],
        "documents": [resource(n, naming.of(n), "collection") for n in range(documents)],
    }


def _viewer(kind: str, name: str) -> Json:
    return {"principal_type": kind, "principal_id": name, "ace_type": "allow", "permissions": "viewer"}


def drive_manifests(documents: int, parts: int) -> Iterator[str]:
    """A company's drive: first its directory and folders, and then its documents, a part at a time."""
    rng, folders = random.Random(SEED), documents // 50
    users, groups = [f"u{number}" for number in range(5000)], [f"g{number}" for number in range(300)]
    members = defaultdict(list)
    for user in users:
        for group in rng.sample(groups, 6):
            members[group].append(f"user:{user}")

    def folder(number: int) -> Json:
        acl = [_viewer("group", rng.choice(groups))] * (number % 3 == 0)
        return {
            "id": f"c{number}",
            "parent": f"c{(number - 200) // 3}" if number >= 200 else None,
            "acl": acl,
        }

    def document() -> Json:
        return {
            "id": f"d{rng.getrandbits(128):032x}",
            "collection": f"c{rng.randrange(folders)}",
            "owner": rng.choice(users),
            "acl": [_viewer("user", user) for user in rng.sample(users, rng.randint(1, 3))],
        }

    yield json.dumps(
        {
            "users": [{"id": user} for user in users],
            "groups": [{"id": group, "members": members[group]} for group in groups],
            "collections": [folder(number) for number in range(folders)],
        }
    )
    for _ in range(parts):
        yield json.dumps({"documents": [document() for _ in range(documents // parts)]})
