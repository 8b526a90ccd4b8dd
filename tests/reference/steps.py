"""What a history is made of. Any selection of a history's steps is itself a history, so it can shrink."""

from dataclasses import dataclass
from typing import Any

from reference.model.world import Request, Row
from reference.tables import Table


@dataclass(frozen=True)
class Control:
    """BEGIN with an isolation level, SAVEPOINT, ROLLBACK TO, RELEASE, COMMIT or ROLLBACK; or the
    two phases, PREPARE TRANSACTION and then COMMIT PREPARED or ROLLBACK PREPARED."""

    command: str
    isolation: str = ""


@dataclass(frozen=True)
class Protect:
    table: Table
    rows: dict[int, Row]


@dataclass(frozen=True)
class Call:
    function: str
    tenant: str
    arguments: dict[str, Any]
    by_loader: bool = False


@dataclass(frozen=True)
class Read:
    table: str
    plan: str


@dataclass(frozen=True)
class Insert:
    table: str
    key: int
    row: Row
    # With ON CONFLICT DO NOTHING.
    if_absent: bool = False


@dataclass(frozen=True)
class Update:
    table: str
    key: int
    changes: Row


@dataclass(frozen=True)
class Delete:
    table: str
    key: int


@dataclass(frozen=True)
class Lock:
    table: str
    key: int
    strength: str


@dataclass(frozen=True)
class Sweep:
    """An UPDATE or DELETE of a whole table, then undone. A `careful` one leaves out what it may not do."""

    table: str
    command: str
    returning: bool
    careful: bool = False


@dataclass(frozen=True)
class Ask:
    """Every question about permissions. With no identity they are about `user`."""

    tenant: str
    user: str
    mask: int
    resources: tuple[str, ...]


@dataclass(frozen=True)
class Transplant:
    """Carries on in an empty database, filled by `cc_export` and `cc_apply`."""


Write = Call | Insert | Update | Delete | Lock | Sweep
Action = Control | Protect | Read | Write | Ask | Transplant


@dataclass(frozen=True)
class Step:
    """`request` becomes the identity, unless the connection's open transaction has one already."""

    action: Action
    request: Request | None = None
    connection: int = 0


class Disagreement(AssertionError):
    """The server did not do what the model says."""

    def __init__(self, subject: str, detail: str) -> None:
        super().__init__(f"{subject}: {detail}")
        self.subject = subject


def agree(subject: str, server: Any, model: Any) -> None:
    if server == model:
        return
    if isinstance(server, set):
        extra, missing = sorted(server - model)[:10], sorted(model - server)[:10]
        raise Disagreement(subject, f"only the server has {extra}, only the model has {missing}")
    raise Disagreement(subject, f"the server says {server!r}, the model {model!r}")
