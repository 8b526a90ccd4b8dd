"""Steps that set up what random calls seldom do, in a corner of the default tenant. The model judges each."""

from collections.abc import Iterator
from typing import Any

from reference.choices import EXPIRIES
from reference.logins import ISSUER
from reference.model.world import CAPABILITIES, Request, Token
from reference.session import BEARERS, LOADER
from reference.steps import Action, Call, Control, Delete, Insert, Read, Step

TABLE, KEY, DOCUMENT = "by_bigint", 900_000, "900000"
MANAGER, READER = Request("manager"), Request("reader")


def _call(function: str, **arguments: Any) -> Call:
    return Call(function, "default", arguments)


def _loaded(function: str, **arguments: Any) -> Step:
    return Step(Call(function, "default", arguments, by_loader=True), connection=LOADER)


def scenes() -> Iterator[Step]:
    folder, document = "collection:here", f"document:{DOCUMENT}"
    read = Step(Read(TABLE, "sequential"), READER)
    row = {"document": DOCUMENT, "collection": "here"}
    furniture: list[Action] = [
        _call("create_user", id="manager", role="tenant_viewer"),
        _call("create_user", id="reader", role="tenant_viewer", email="reader@example.edu"),
        _call("create_role", name="all", capabilities=list(CAPABILITIES)),
        *(_call("add_member", container="role:all", member=f"user:{u}") for u in ("manager", "reader")),
        *(
            _call("create_collection", id=id, default_access="tenant", owner="manager")
            for id in ("here", "there")
        ),
        _call("create_document", id=DOCUMENT, collection="here"),
    ]
    yield from map(Step, furniture)

    # Adding to a document needs reading it.
    yield Step(_call("allow", resource=document, principal="user:reader", permissions=2))
    yield Step(_call("deny", resource=document, principal="user:reader", permissions=1))
    yield from (Step(Insert(TABLE, KEY, row), request) for request in (READER, MANAGER))
    yield Step(_call("revoke", resource=document, principal="user:reader", ace_type="deny"))
    yield Step(Delete(TABLE, KEY), READER)

    # A guest from another tenant, admitted again with nothing said of that.
    guest = Request("visitor")
    yield Step(Call("create_user", "acme", {"id": "visitor", "role": "tenant_viewer"}))
    for terms in ({"guest": True}, {}):
        yield from (
            Step(_call("admit", user_id="visitor", **terms)),
            Step(Read("tagged", "sequential"), guest),
        )
    yield Step(_call("allow", resource=folder, principal="user:visitor", permissions=1))
    yield Step(_call("deny", resource=document, principal="tenant", permissions=1))
    yield Step(read.action, guest)
    yield Step(_call("revoke", resource=document, principal="tenant", ace_type="deny"))
    yield from (Step(_call("expel", user_id="visitor")), Step(read.action, guest))

    # Rows follow a move.
    for parent in ("there", "here"):
        yield from (Step(_call("move", reference=document, parent=parent), MANAGER), read)

    # Neither a new address nor a loader lifts a deny.
    yield Step(_call("deny", resource=folder, principal="domain:example.edu", permissions=1))
    yield from (Step(_call("alter_user", id="reader", email="reader@example.info")), read)
    yield from (_loaded("move", reference=document, parent="there"), read)

    # Nor does someone who lacks the right on a document below.
    yield Step(_call("deny", resource=document, principal="user:manager", permissions=64))
    for action in (
        _call("restrict", resource=folder, principals=["user:manager"]),
        _call("restrict", resource=folder, principals=["user:manager", "user:reader"]),
        _call("unrestrict", resource=folder),
        _call("revoke", resource=folder, principal="domain:example.edu", ace_type="deny"),
        _call("set_acl", resource=folder, entries=[]),
    ):
        yield Step(action, MANAGER)

    yield _loaded("drop", reference=document, purge=True)
    yield _loaded("create_document", id=DOCUMENT, collection="there")


def credential_scenes() -> Iterator[Step]:
    """A reader has a key that an admin made, and goes on reading while what it rests on is taken away."""
    maker, bearer = BEARERS
    read = Read("shared", "sequential")
    for connection in range(bearer + 1):
        yield from (Step(Control(end), connection=connection) for end in ("COMMIT", "COMMIT PREPARED"))
    yield Step(_call("create_user", id="keeper", role="tenant_admin"))
    for number, (through, ending) in enumerate(
        [
            ("key", _call("drop", reference="key:first0", purge=False)),
            ("key", _call("alter_user", id="holder1", role="super_admin")),
            ("key", _call("apply", document={"removed": [{"reference": "user:holder2"}]}, mirror=True)),
            ("token", _call("trust_issuer", key_ids=["another"])),
            ("token", _call("drop", reference=f"issuer:{ISSUER}", purge=False)),
        ]
    ):
        first, second, holder = (f"{name}{number}" for name in ("first", "second", "holder"))
        yield Step(_call("create_user", id=holder, role="tenant_admin"))
        if through == "key":
            yield Step(_call("create_key", name=first, user_id="keeper"))
            admin = Request("keeper", key=first)
        else:
            yield Step(_call("trust_issuer", key_ids=[first]))
            admin = Request("keeper", token=Token(first, EXPIRIES[-1]))
        yield Step(_call("create_key", name=second, user_id=holder), admin, maker)
        requests = {maker: admin, bearer: Request(holder, key=second)}
        reads = [Step(read, request, connection) for connection, request in requests.items()]
        yield from (Step(Control("BEGIN"), connection=connection) for connection in requests)
        yield from (*reads, Step(ending), *reads)
        yield from (Step(Control("COMMIT"), connection=connection) for connection in requests)
        yield from reads
