"""Begins every SQLAlchemy transaction, sync or async, as the user in `end_user`."""

from contextvars import ContextVar

from sqlalchemy import Connection, Engine, event, func, select

end_user: ContextVar[str | None] = ContextVar("end_user", default=None)


@event.listens_for(Engine, "begin")
def act_as_end_user(connection: Connection) -> None:
    if (user := end_user.get()) is not None:
        connection.execute(select(func.cc_act_as(user)))
