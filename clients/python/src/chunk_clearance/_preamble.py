"""What a connection must send before a statement, so that it runs as the current user and as nobody else."""

import re
from dataclasses import asdict
from typing import Any, NamedTuple

from .identity import Anonymous, Token, current_reader

# These read no table, and either cannot run in a transaction or must not come after a query.
_CONTROL = re.compile(
    r"""(?: \s | --[^\n]*+ | /\*.*?\*/ )*+
        (?: $ | (?: begin | start | commit | end | rollback | abort | savepoint | release | vacuum | discard
                  | (?:prepare|set) \s+ transaction | (?:create|drop) \s+ database
                  | (?:create|drop|reindex) \s+ (?:\w+ \s+){1,2} concurrently ) \b
                (?P<more> [^;]*; \s* [^\s;])? )""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


class Call(NamedTuple):
    sql: str
    parameters: tuple[Any, ...]


_CLEAR = Call("SELECT cc_clear_identity()", ())


class Preamble:
    """One for each connection."""

    def __init__(self) -> None:
        self._may_have_identity = self._is_cleared = False

    def before(self, sql: str | None, *, in_transaction: bool, dollars: bool = False) -> Call | None:
        """The call to make first, in the statement's transaction. `dollars` asks for $1 in place of %s."""
        self._may_have_identity &= in_transaction
        if sql is not None and (control := _CONTROL.match(sql)):
            # In test mode, a rollback to a savepoint brings back an identity that was cleared.
            self._is_cleared = False
            # What follows a control statement must not run under an identity that was set for someone else.
            if not (control["more"] and self._may_have_identity):
                return None
        identity = current_reader()
        if identity is None:
            return _CLEAR if self._may_have_identity and not self._is_cleared else None
        self._may_have_identity = True
        if isinstance(identity, Anonymous):
            return Call("SELECT cc_act_as_nobody()", ())
        if isinstance(identity, Token):
            return Call(f"SELECT cc_login_token({'$1' if dollars else '%s'}::text)", (identity.text,))
        given = {name: value for name, value in asdict(identity).items() if value is not None}
        arguments = [
            f"{name} => {f'${number}' if dollars else '%s'}::text{'[]' if name == 'access_groups' else ''}"
            for number, name in enumerate(given, 1)
        ]
        values = tuple(list(value) if isinstance(value, tuple) else value for value in given.values())
        return Call(f"SELECT cc_act_as({', '.join(arguments)})", values)

    def sent(self, call: Call) -> None:
        """The server has accepted the call."""
        self._is_cleared = call is _CLEAR
