"""Steps that set up what random calls seldom do, in a corner of the default tenant. The model judges each."""

from collections.abc import Iterator
from typing import Any

from reference.choices import EXPIRIES
from reference.listings import LONG_AGO
from reference.logins import ISSUER
from reference.model.world import CAPABILITIES, Request, Token
from reference.session import BEARERS, LOADER
from reference.steps import Action, Ask, Call, Control, Delete, Insert, Read, Step

TABLE, KEY, DOCUMENT = "by_bigint", 900_000, "900000"
MANAGER, READER = Request("manager"), Request("reader")


def _call(function: str, **arguments: Any) -> Call:
    return Call(function, "default", arguments)


def _loaded(function: str, **arguments: Any) -> Step:
    return Step(Call(function, "default", arguments, by_loader=True), connection=LOADER)


def _listed(source: str = "", is_stale: bool = False, **sections: Any) -> Step:
    header = {"source": source, "as_of": LONG_AGO, "stale_after": "1 day" if is_stale else "infinity"}
    return Step(_call("apply", document=sections | (header if source else {}), mirror=True))


def _viewer(principal: str, ace_type: str = "allow") -> dict[str, str]:
    named = zip(("principal_type", "principal_id"), principal.split(":"), strict=False)
    return dict(named) | {"ace_type": ace_type, "permissions": "viewer"}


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


def source_scenes() -> Iterator[Step]:
    """Two sources and the hand write about one reader, who looks after each change."""
    shelf, reader, document = "collection:shelf", "user:ola", f"document:{KEY + 1}"
    listed = {"id": str(KEY + 1), "collection": "shelf"}
    yield Step(_call("create_user", id="boss", role="tenant_admin"))
    yield _listed("hr", users=[{"id": "ola"}])
    yield _listed("hr", groups=[{"id": "crew", "members": [reader]}])
    yield _listed("wiki", collections=[{"id": "shelf", "acl": [_viewer("tenant")]}])
    for key in (KEY + 1, KEY + 2):
        yield Step(Insert(TABLE, key, {"document": str(key), "collection": "shelf"}), Request("boss"))

    for step in [
        # The source fills its collection, so a document waits for it, whether or not it is registered.
        _listed("wiki", documents=[listed | {"acl": [_viewer("group:crew")]}]),
        Step(_call("create_document", id=str(KEY + 2), collection="shelf")),
        _listed("wiki", documents=[listed | {"id": str(KEY + 2)}]),
        # A nearer allow comes before the source's own deny, and after another's.
        _listed("wiki", collections=[{"id": "shelf", "acl": [_viewer(reader, "deny")]}]),
        Step(_call("deny", resource=shelf, principal=reader, permissions=1)),
        _listed("wiki", collections=[{"id": "shelf", "acl": []}]),
        Step(_call("revoke", resource=shelf, principal=reader, ace_type="deny")),
        Step(_call("revoke", resource=document, principal="group:crew")),
        # A lapsed membership grants nothing, and still denies.
        _listed("hr", is_stale=True, users=[{"id": "ola"}]),
        Step(_call("allow", resource=document, principal=reader, permissions=1)),
        Step(_call("deny", resource=document, principal="group:crew", permissions=1)),
        _listed("hr", users=[{"id": "ola"}]),
        Step(_call("revoke", resource=document, principal="group:crew", ace_type="deny")),
        # A disabling and a restriction hold while anyone states them.
        Step(_call("alter_user", id="ola", enabled=False)),
        _listed("hr", users=[{"id": "ola", "enabled": True}]),
        Step(_call("alter_user", id="ola", enabled=True, email="ola@example.edu")),
        Step(_call("restrict", resource=document, principals=["user:boss"])),
        _listed("wiki", documents=[listed | {"restricted_to": [reader]}]),
        Step(_call("unrestrict", resource=document)),
        # So does a link.
        _listed("wiki", documents=[listed | {"acl": [], "also_in": ["there"]}]),
        Step(_call("revoke", resource=document, principal=reader)),
        Step(_call("link", document=listed["id"], collection="there")),
        *[Step(_call("unlink", document=listed["id"], collection="there"))] * 2,
        _listed("wiki", documents=[listed | {"also_in": []}]),
    ]:
        yield from (step, Step(Read(TABLE, "sequential"), Request("ola")))

    # An id that returns with another email has the old one's denies, and none of their allows.
    read = Step(Read(TABLE, "sequential"), Request("pat"))
    yield _listed("wiki", collections=[{"id": "shelf", "acl": []}])
    yield _listed(users=[{"id": "pat", "email": "first@example.edu"}])
    yield Step(_call("allow", resource=f"document:{KEY + 2}", principal="user:pat", permissions=1))
    yield _listed("wiki", documents=[listed | {"restricted_to": None, "acl": [_viewer("tenant")]}])
    yield Step(_call("deny", resource=document, principal="user:pat", permissions=1))
    for email in ("first@example.edu", "second@example.edu"):
        yield _listed(removed=[{"reference": "user:pat"}])
        yield from (_listed(users=[{"id": "pat", "email": email}]), read)

    # An address that two people have grants nothing, and denies both.
    for id in ("pat", "ola"):
        yield _listed("hr", users=[{"id": id, "aliases": ["email:desk@example.edu"]}])
    for acl in ([], [_viewer("tenant"), _viewer("email:desk@example.edu", "deny")], [_viewer("tenant")]):
        acl = [*acl, _viewer("email:desk@example.edu")]
        yield from (_listed("wiki", documents=[listed | {"id": str(KEY + 2), "acl": acl}]), read)

    # Groups of one integration open nothing in another.
    for id in ("chat", "files"):
        yield Step(_call("create_collection", id=id, default_access="tenant", access_groups=["group-staff"]))
        yield Step(_call("sync_external_user", integration=id, external_user="x1", groups=["staff"]))
    for id in ("chat", "files"):
        question = Ask("default", "ola", 1, ("collection:chat", "collection:files"))
        yield Step(question, Request("ola", integration=id, external_user="x1"))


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

    # A pruned user's key holds again when they return.
    yield _listed(users=[{"id": "holder2"}])
    yield Step(read, Request("holder2", key="second2"), bearer)

    # A token skips no deny by writing a group as a path, or by leaving its groups out.
    yield Step(_call("create_user", id="temp", role="tenant_viewer"))
    yield Step(_call("create_group", id="temps"))
    yield Step(_call("create_collection", id="plans", default_access="tenant"))
    yield Step(_call("deny", resource="collection:plans", principal="group:temps", permissions=1))
    yield Step(_call("trust_issuer", key_ids=["last"]))
    yield Step(Insert(TABLE, KEY, {"document": None, "collection": "plans"}), Request("keeper"))
    for groups in ((), ("temps",), ("/staff/temps/web",), ("/staff/web",), None):
        request = Request("temp", token=Token("last", EXPIRIES[-1], groups))
        yield Step(Read(TABLE, "sequential"), request, bearer)
