"""cc_apply on JSON as people save it, and on JSON that is wrong."""

import json
from contextlib import suppress

import pytest
from psycopg.errors import InvalidParameterValue

from harness import Database, fails
from support.steps import apply, entry, export

CLEAN = {
    "compartments": [{"id": "légal"}],
    "users": [{"id": "42", "role": "tenant_admin"}, {"id": "李 😀"}, {"id": "9007199254740993"}],
    "units": [{"id": "وحدة", "members": ["email:zoë@example.com", "user:42"]}],
    "scopes": [
        {"id": "7", "compartments": ["légal"], "max_sensitivity": "internal", "members": ["user:李 😀"]}
    ],
    "roles": [{"id": "r", "capabilities": ["view"]}],
    "collections": [
        {
            "id": "https://example.com/a?b=c",
            "default_access": "tenant",
            "acl": [entry("user:42", "read, list")],
        }
    ],
}
TEXT = json.dumps(CLEAN, ensure_ascii=False, indent="\t")


def replaced(*pairs: tuple[str, str]) -> str:
    text = TEXT
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


SPELLINGS = {
    "byte-order mark": "\ufeff" + TEXT,
    "CRLF": TEXT.replace("\n", "\r\n") + "\r\n",
    "escapes": json.dumps(CLEAN).replace("/", "\\/"),
    "numeric ids": replaced(*((f'"{n}"', n) for n in ("42", "7", "9007199254740993"))),
    "numeric mask": replaced(('"read, list"', "17")),
    "keywords": replaced(
        *(
            (f'"{word}"', f'" {word.upper()} "')
            for word in ("tenant_admin", "internal", "view", "tenant", "user", "allow", "read, list")
        ),
        ("user:", "User:"),
        ("email:zoë", "EMAIL:ZOË"),
    ),
}


def test_every_spelling_gives_the_same_result(db: Database) -> None:
    results = {}
    for name, text in {"clean": TEXT, **SPELLINGS}.items():
        with db.operator.transaction(rollback=True):
            results[name] = (apply(db, text), export(db), apply(db, CLEAN))
    assert [user["id"] for user in results["clean"][1]["users"]] == ["42", "9007199254740993", "李 😀"]
    assert results == dict.fromkeys(results, results["clean"])


def test_json_and_jsonb_arguments_keep_numeric_ids(db: Database) -> None:
    db.operator.sql("SELECT cc_apply(%s::json)", SPELLINGS["numeric ids"])
    assert db.operator.sql("SELECT * FROM cc_apply(%s::jsonb)", SPELLINGS["numeric ids"]) == []
    assert apply(db, CLEAN) == []


def test_a_whole_number_with_a_point_is_not_taken_for_another_id(db: Database) -> None:
    """Data frames write 7 as 7.0. Either reading it as 7 or refusing it is safe."""
    apply(db, {"users": [{"id": 7}, {"id": 1000}]})
    for number in ("7.0", "1e3"):
        with suppress(InvalidParameterValue):
            apply(db, '{"users": [{"id": ' + number + "}]}")
    assert db.operator.column("SELECT id FROM cc_users ORDER BY 1") == ["1000", "7"]


def test_ids_that_only_look_alike_stay_apart(db: Database) -> None:
    alike = ["é", "e\u0301", "É", "é ", "1", "01"]
    assert len(apply(db, {"users": [{"id": name} for name in alike]})) == len(alike)


def under_hr(**fields: object) -> dict[str, object]:
    return {"documents": [{"id": "fine", "collection": "hr"}, {"id": "d", "collection": "hr", **fields}]}


MISTAKES = [
    ("22023", "$.user", {"user": []}),
    ("22023", "$.users", {"users": {"id": "x"}}),
    ("22023", "$.version", {"version": 2}),
    ("22023", "$.users[1].mail", {"users": [{"id": "x"}, {"id": "y", "mail": "z"}]}),
    ("22023", "$.users[0].role", {"users": [{"id": "x", "role": "boss"}]}),
    ("22023", "$.users[0].enabled", {"users": [{"id": "x", "enabled": "no"}]}),
    ("22023", "$.users[0].id", {"users": [{"id": ""}]}),
    ("22023", "$.users[0].id", {"users": [{"id": "a\0b"}]}),
    ("22023", "$.users[0]", {"users": [{}]}),
    ("22023", "$.users[1]", {"users": [{"id": 1}, {"id": "1"}]}),
    ("54000", "$.users[0].id", {"users": [{"id": "é" * 1001}]}),
    ("42710", "$.users[0].id", {"users": [{"id": "zed"}]}),
    ("42704", "$.users[0].tenant", {"users": [{"id": "x", "tenant": "missing"}]}),
    ("42704", "$.tenant", {"tenant": "missing"}),
    ("42704", "$.within", {"within": "missing"}),
    ("42710", "$.kinds[0]", {"kinds": [{"id": "agents"}]}),
    ("42704", "$.groups[0].members[1]", {"groups": [{"id": "g", "members": ["user:ana", "user:zed"]}]}),
    ("22023", "$.groups[0].members[0]", {"groups": [{"id": "g", "members": ["ana"]}]}),
    ("22023", "$.groups[0].members[0]", {"groups": [{"id": "g", "members": ["access_group:a"]}]}),
    ("22023", "$.groups[0].features", {"groups": [{"id": "g", "features": {"chat": "lots"}}]}),
    ("42P19", "$.groups[0]", {"groups": [{"id": "g", "members": ["group:g"]}]}),
    ("42P19", "$.units[", {"units": [{"id": "a", "parent": "b"}, {"id": "b", "parent": "a"}]}),
    ("42704", "$.units[0].parent", {"units": [{"id": "a", "parent": "missing"}]}),
    (
        "42704",
        "$.scopes[0].compartments[0]",
        {"scopes": [{"id": "s", "compartments": ["x"], "max_sensitivity": "public"}]},
    ),
    ("22023", "$.roles[0].capabilities[1]", {"roles": [{"id": "r", "capabilities": ["view", "fly"]}]}),
    ("42P19", "$.collections[", {"collections": [{"id": "a", "parent": "b"}, {"id": "b", "parent": "a"}]}),
    ("54000", "$.collections[", {"collections": [{"id": n + 1, "parent": n or None} for n in range(257)]}),
    (
        "22023",
        "$.collections[0]",
        {"collections": [{"id": "vault", "compartment": "legal", "sensitivity": "public"}]},
    ),
    ("22023", "$.collections[0]", {"collections": [{"id": "hr", "access_groups": ["x"]}]}),
    ("42P19", "$.collections[0]", {"collections": [{"id": "hr", "parent": "hr"}]}),
    ("22023", "$.collections[0]", {"collections": [{"id": "hr", "parent": "vault"}]}),
    ("42704", "$.documents[1].collection", under_hr(collection="missing")),
    ("42704", "$.documents[1].owner", under_hr(owner="zed")),
    ("22023", "$.documents[1]", under_hr(compartment="legal")),
    ("22023", "$.documents[1]", under_hr(compartment="legal", sensitivity="public")),
    ("22023", "$.documents[1]", under_hr(collection="vault", compartment="legal", sensitivity="public")),
    ("22023", "$.documents[1].acl[0]", under_hr(acl=[entry("user:ana", 8)])),
    ("42704", "$.documents[1].acl[1]", under_hr(acl=[entry("tenant", 1), entry("group:missing", 1, "deny")])),
    (
        "42704",
        "$.external_users[0].integration",
        {"external_users": [{"id": "u", "integration": "x", "groups": []}]},
    ),
    ("22023", "$.dropped[0].reference", {"dropped": [{"reference": "planet:pluto"}]}),
]


def test_each_error_gives_the_json_path(library: Database) -> None:
    library.operator.sql("""
        SELECT cc_create_compartment('legal'), cc_create_connection('vault', 'legal', 'restricted');
        SELECT cc_create_document('pay', 'hr');
    """)
    before, pathless = export(library), []
    for sqlstate, path, document in MISTAKES:
        with fails(sqlstate) as e:
            apply(library, json.dumps(document), prune="within" in document)
        if path not in e.message + e.detail:
            pathless.append((path, e.message))
    assert pathless == []
    assert export(library) == before


def test_text_that_is_not_one_json_object_is_refused_with_its_cause(db: Database) -> None:
    for text, cause in (
        ("", "EOF"),
        ("[]", "object"),
        ("null", "object"),
        ('{"users": [\n{"id": "a"},\n]}', "line 3"),
        ('{"users": []} {}', "trailing"),
        ('{"users": [], "users": []}', "duplicate"),
        ('{"groups": [{"id": "g", "features": {"chat": false, "chat": true}}]}', "chat"),
        ('{"users": [{"id": "\\ud83d"}]}', "Unicode"),
    ):
        with fails("22023", cause):
            apply(db, text)


@pytest.mark.newest_only
def test_a_document_past_256_mb_is_refused(db: Database) -> None:
    with fails("54000"):
        db.operator.sql("SELECT cc_apply(repeat(repeat(' ', 1 << 20), 256) || '{}')")
