"""A long ACL is read through, searched for each of the asker's groups, or a part of each."""

from harness import Database
from support.steps import apply, entry


def test_every_entry_counts_wherever_it_lies_and_however_many_groups_the_asker_has(db: Database) -> None:
    groups = [f"g{n}" for n in range(180)]
    db.operator.sql("SELECT count(cc_create_group(g)) FROM unnest(%s::text[]) g", groups)
    # With seven principals the reading stops after 112 entries, between the two that g111 has.
    members = {f"u{n}": [f"g{n}", *(f"idle{k}" for k in range(5))] for n in (0, 109, 110, 111, 112, 179)}
    members |= {"few": ["g179"], "many": ["g179", *(f"idle{k}" for k in range(20))], "none": ["idle0"]}
    apply(
        db,
        {
            "users": [{"id": user} for user in members],
            "groups": [
                {"id": group, "members": [f"user:{user}" for user, own in members.items() if group in own]}
                for group in sorted({group for own in members.values() for group in own})
            ],
            "collections": [
                {"id": "open", "acl": [entry(f"group:{group}", "read") for group in groups]},
                {
                    "id": "shut",
                    "default_access": "tenant",
                    "acl": [
                        entry("group:g111", "read"),
                        *(entry(f"group:{g}", "read", "deny") for g in groups),
                    ],
                },
            ],
        },
    )

    for user in members:
        asked = "SELECT cc_can('collection:open', 'read', %s), cc_can('collection:shut', 'read', %s)"
        assert db.operator.row(asked, user, user) == (user != "none", user == "none"), user
