"""SQLAlchemy: a pool, an identity for each transaction, and a denied write."""

import os

from psycopg.errors import InsufficientPrivilege, InvalidAuthorizationSpecification
from sqlalchemy import column, create_engine, insert, make_url, select, table
from sqlalchemy.exc import OperationalError, ProgrammingError
from sqlalchemy.orm import sessionmaker

from identity import end_user

url = make_url(os.environ["DATABASE_URL"]).set(drivername="postgresql+psycopg")
Session = sessionmaker(create_engine(url, pool_size=2))
notes = table("notes", column("collection_id"), column("body"))

for user in ("ana", "ben"):
    end_user.set(user)
    try:
        with Session.begin() as session:
            session.execute(insert(notes).values(collection_id="handbook", body=f"Note by {user}"))
        print(f"{user} wrote a note")
    except ProgrammingError as error:
        if not isinstance(error.orig, InsufficientPrivilege):
            raise
        print(f"{user} may not write")

for user in ("ana", "ben"):
    end_user.set(user)
    with Session() as session:
        print(f"{user} reads:", ", ".join(session.scalars(select(notes.c.body).order_by(notes.c.body))))

end_user.set(None)
try:
    with Session() as session:
        session.execute(select(notes))
except OperationalError as error:
    if not isinstance(error.orig, InvalidAuthorizationSpecification):
        raise
    print(f"with no identity: error {error.orig.sqlstate}")
