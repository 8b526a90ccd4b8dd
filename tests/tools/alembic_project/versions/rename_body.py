import sqlalchemy as sa
from alembic import op

revision, down_revision = "1", None


def upgrade():
    op.add_column("chunks", sa.Column("content", sa.Text))
    op.execute("UPDATE chunks SET content = body")
    op.drop_column("chunks", "body")
    op.alter_column("chunks", "collection_id", type_=sa.String(100))
