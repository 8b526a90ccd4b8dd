import os

import sqlalchemy as sa
from alembic import context

metadata = sa.MetaData()
sa.Table(
    "chunks",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("document_id", sa.Text),
    sa.Column("collection_id", sa.String(100)),
    sa.Column("content", sa.Text),
)

with sa.create_engine(os.environ["DATABASE_URL"]).connect() as connection:
    context.configure(
        connection,
        target_metadata=metadata,
        include_schemas=True,
        include_name=lambda name, kind, parents: (kind, name) != ("schema", "cc"),
    )
    with context.begin_transaction():
        context.run_migrations()
