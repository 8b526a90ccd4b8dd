"""Statements that are given many things, or find them."""

import json
from collections.abc import Callable
from typing import Any

from cost.work import manifest
from support.steps import entry

PAGES = """
    DO $$ DECLARE last text; BEGIN LOOP
        SELECT max(resource COLLATE "C") INTO last FROM cc_list('c', page_size => 5, after => last);
        EXIT WHEN last IS NULL;
    END LOOP; END $$
"""


def _apply(document: dict[str, Any], arguments: str = "") -> str:
    return f"SELECT count(*) FROM cc_apply('{json.dumps(document)}'{arguments});"


def cases(size: int) -> dict[str, tuple[str, str]]:
    """For each case, what to run first, and then the statement."""

    def each(make: Callable[[int], Any]) -> list[Any]:
        return [make(n) for n in range(size)]

    def documents(fields: Callable[[int], dict[str, Any]], **more: Any) -> dict[str, Any]:
        return {"documents": each(lambda n: {"id": f"d{n}", "collection": "c", **fields(n)}), **more}

    mirror, prune = ", mirror => true", ", prune => true, force => true"
    world = manifest("t", size)
    emptied = {section: [] for section in world if section not in ("tenant", "tenants")} | {"tenant": "t"}
    users = _apply({"users": each(lambda n: {"id": f"u{n}"})})
    top = _apply({"collections": [{"id": "c"}, {"id": "other"}]})
    folders = _apply({"collections": each(lambda n: {"id": f"c{n}", "parent": "c"})})
    plain = top + _apply(documents(lambda n: {}))
    rows = (
        f"INSERT INTO chunks SELECT 'r' || n, 'default', 'c', 'd' || n FROM generate_series(0, {size - 1}) n;"
    )
    owned = top + users + _apply(documents(lambda n: {"owner": "u0", "acl": [entry("user:u0", 1)]}))
    refusals = _apply(documents(lambda n: {"acl": "wrong"}), mirror)
    references = each(lambda n: f"user:u{n}")
    series = f"FROM generate_series(0, {size - 1}) n"
    return {
        "load": ("", _apply(world)),
        "load again": (_apply(world), _apply(world, prune)),
        "prune all": (_apply(world), _apply(emptied, prune + mirror)),
        "restore all": (_apply(world) + _apply(emptied, prune + mirror), _apply(world)),
        "export": (_apply(world), "SELECT cc_export('t')"),
        "drop tenant": (_apply(world), "SELECT cc_drop('tenant:t', true)"),
        "doctor": (_apply(world) + rows, "SELECT * FROM cc_doctor()"),
        "within": (plain, _apply(documents(lambda n: {}, within="c"), prune)),
        "outside within": (plain, _apply(documents(lambda n: {}, within="other"), mirror)),
        "moves": (plain + folders, _apply(documents(lambda n: {"collection": f"c{n}"}))),
        "moves with rows": (plain + rows, _apply(documents(lambda n: {"collection": "other"}), mirror)),
        "new owners": (
            owned,
            _apply(documents(lambda n: {"owner": f"u{n}", "acl": [entry(f"user:u{n}", 3)]})),
        ),
        "new uids": (
            top + _apply(documents(lambda n: {"uid": "a"})),
            _apply(documents(lambda n: {"uid": "b"}), mirror),
        ),
        "refusals": (top, refusals),
        "reopening": (plain + refusals, _apply(documents(lambda n: {}), mirror)),
        "awaited": (top, _apply(documents(lambda n: {"owner": f"u{n}"}), mirror)),
        "removals": (plain, _apply({"removed": each(lambda n: {"reference": f"document:d{n}"})})),
        "pages": (plain, PAGES),
        "preview": (plain + users + rows, "SELECT * FROM cc_preview('chunks')"),
        "register": (top + rows, "SELECT cc_register_rows('chunks')"),
        "purge": (plain + rows, "SELECT cc_drop('collection:c', true)"),
        "erase": (owned, "SELECT cc_erase_user('u0', 'u1')"),
        "erase and purge": (owned, "SELECT cc_erase_user('u0', purge => true)"),
        "tenants": (
            "",
            _apply({"tenants": each(lambda n: {"id": n}), "users": each(lambda n: {"id": n, "tenant": n})}),
        ),
        "one group": (users, _apply({"groups": [{"id": "g", "members": references}]})),
        "nested groups": (
            "",
            _apply({"groups": each(lambda n: {"id": n, "members": [f"group:{n - 1}"] * (n > 0)})}),
        ),
        "too deep": (
            "",
            _apply({"units": [{"id": n, "parent": n - 1 if n else None} for n in range(size * 3)]}, mirror),
        ),
        "one ACL": (
            top + users,
            f"SELECT cc_set_acl('collection:c', '{json.dumps(each(lambda n: entry(f'user:u{n}', 1)))}')",
        ),
        "an ACL given back": (
            top
            + users
            + _apply({"collections": [{"id": "c", "acl": each(lambda n: entry(f"user:u{n}", 1))}]}),
            "SELECT cc_set_acl('collection:c', (SELECT jsonb_agg(a) FROM cc_acl('collection:c') a))",
        ),
        "who can": (
            top
            + users
            + _apply({"collections": [{"id": "c", "acl": each(lambda n: entry(f"user:u{n}", 1))}]}),
            "SELECT * FROM cc_who_can('collection:c', 'read')",
        ),
        "one restriction": (top + users, f"SELECT cc_restrict('collection:c', ARRAY{references})"),
        "prune the admitted": (
            top + users + f"SELECT cc_restrict('collection:c', ARRAY{references});",
            _apply({"users": []}, prune),
        ),
        "allow in a loop": (
            # A long ACL is read differently from a short one, so this one starts long.
            top + users + "SELECT cc_allow('collection:c', 'alias:' || n, 1) FROM generate_series(1, 100) n;"
            "SELECT cc_create_role('a', '{access}'), cc_add_member('role:a', 'user:u0'),"
            " cc_allow('collection:c', 'user:u0', 'manager'), cc_act_as('u0');",
            f"SELECT cc_allow('collection:c', 'user:u' || n, 'viewer') {series}",
        ),
        "create in a loop": (
            top,
            f"SELECT cc_create_document('d' || n, 'c'), cc_create_user('u' || n) {series}",
        ),
        "add in a loop": (
            users + "SELECT cc_create_group('g');",
            f"SELECT cc_add_member('group:g', 'user:u' || n) {series}",
        ),
    }
