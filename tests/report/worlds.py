"""What the tests report on."""

from datetime import UTC, datetime, timedelta


def entry(ace_type, principal, permissions="viewer", **more):
    kind, _, name = principal.partition(":")
    named = {"principal_id": name} if name else {}
    return {"principal_type": kind, **named, "ace_type": ace_type, "permissions": permissions, **more}


def apply(db, document, mirror=False):
    db.operator.sql("SELECT FROM cc_apply(%s, mirror => %s)", document, mirror)


def company(db):
    apply(
        db,
        {
            "source": "directory",
            "users": [
                {"id": "ana"},
                {"id": "ben"},
                {"id": "cleo"},
                {"id": "dev", "role": "tenant_admin"},
                {"id": "eli", "guest": True},
                {"id": "left", "enabled": False},
            ],
            "groups": [
                {"id": "backend", "members": ["user:ben", "user:left"]},
                {"id": "engineering", "members": ["user:ana", "group:backend"]},
            ],
            "compartments": [{"id": "finance"}, {"id": "legal"}],
            "scopes": [
                {
                    "id": "Counsel",
                    "compartments": ["legal"],
                    "max_sensitivity": "confidential",
                    "members": ["user:cleo"],
                },
                {"id": "Spare", "compartments": ["finance", "legal"], "max_sensitivity": "public"},
            ],
            "collections": [
                {
                    "id": "contracts",
                    "default_access": "tenant",
                    "compartment": "legal",
                    "sensitivity": "internal",
                },
                {"id": "design", "acl": [entry("allow", "group:engineering", "editor")]},
                {
                    "id": "launch",
                    "parent": "design",
                    "acl": [entry("deny", "user:ben", "read"), entry("allow", "user:eli")],
                },
                {"id": "handbook", "default_access": "tenant"},
                {"id": "benefits", "parent": "handbook"},
                {"id": "lobby", "acl": [entry("allow", "user:cleo", inherit_to_children=False)]},
                {
                    "id": "mergers",
                    "default_access": "tenant",
                    "compartment": "finance",
                    "sensitivity": "restricted",
                },
                {"id": "premium", "default_access": "tenant", "access_groups": ["paid"]},
                {"id": "vault"},
            ],
            "documents": [
                {"id": "plain", "collection": "design"},
                {"id": "owned", "collection": "vault", "owner": "cleo"},
                {"id": "linked", "collection": "vault", "also_in": ["design"]},
                {"id": "narrow", "collection": "handbook", "restricted_to": ["user:ana"]},
                {"id": "behind", "collection": "lobby"},
                {"id": "shared", "collection": "vault", "acl": [entry("allow", "access_group:link-1")]},
            ],
        },
    )
    return db


def everything_named(db, name):
    """A tenant in which each thing that a report shows has this name. Its user is its admin."""
    named = {"id": name, "display_name": f"{name} shown", "description": f"{name} described"}
    user, until = f"user:{name}", {"expires_at": "2999-01-01T00:00:00Z"}
    apply(db, {"tenants": [{"id": name}]})
    apply(
        db,
        {
            "tenant": name,
            "source": name,
            "as_of": (datetime.now(UTC) - timedelta(days=2)).isoformat(),
            "users": [
                {**named, "role": "tenant_admin", "email": f"{name}@example.com"},
                {"id": f"{name}2", "guest": True},
            ],
            "groups": [
                {**named, "members": [{"member": f"{user}2", **until}]},
                {"id": f"{name}2", "members": [f"group:{name}"]},
            ],
            "compartments": [named],
            "scopes": [
                {**named, "compartments": [name], "max_sensitivity": "public", "members": [f"group:{name}"]}
            ],
            "collections": [
                {
                    **named,
                    "owner": name,
                    "compartment": name,
                    "sensitivity": "public",
                    "access_groups": [name],
                    "acl": [
                        entry("allow", f"group:{name}2", **until),
                        entry("allow", f"access_group:{name}2"),
                    ],
                },
                {"id": f"{name}2", "parent": name, "restricted_to": [user]},
            ],
            "documents": [{**named, "collection": name, "also_in": [f"{name}2"]}],
        },
    )
    db.operator.sql("SELECT cc_create_key(%s, %s)", name, name)
