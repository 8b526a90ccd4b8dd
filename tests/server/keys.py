"""The types and collations that a parent's key and its references may have."""

from dataclasses import dataclass

from harness import Database


@dataclass(frozen=True)
class Key:
    """`value` and `referring` are SQL over a number `n`, and give the key and a reference to it."""

    key: str
    reference: str
    value: str
    referring: str = ""

    @property
    def reference_value(self) -> str:
        return self.referring or self.value


NAME, SHOUTED = "'k' || n", "'K' || n"
ANYWHERE = [
    Key("int", "int", "n"),
    Key("bigint", "int", "n"),
    Key("smallint", "smallint", "n"),
    Key("numeric", "numeric", "n", "n * 1.0"),
    Key("uuid", "uuid", "md5(n::text)::uuid"),
    Key("text", "text", NAME),
    Key("varchar(9)", "text", NAME),
    Key("char(9)", "char(9)", NAME),
    Key("char(9)", "char(12)", NAME),
    Key("char(9)", "varchar(9)", NAME),
    Key("code", "code", NAME),
    Key("code", "char(9)", NAME),
    Key("positive", "int", "n"),
    Key('text COLLATE "C"', 'text COLLATE "POSIX"', NAME),
]
WITH_ICU = [
    Key("text COLLATE nocase", "text", NAME, SHOUTED),
    Key("text COLLATE nocase", "text COLLATE nocase", NAME, SHOUTED),
    Key("text COLLATE nocase", 'text COLLATE "C"', NAME, SHOUTED),
    Key("text", "text COLLATE nocase", NAME),
    Key("caseless", "text", NAME, SHOUTED),
]


def add_key_types(db: Database) -> list[Key]:
    """Every kind of key that this server can have."""
    db.owner.sql("CREATE DOMAIN code AS char(9); CREATE DOMAIN positive AS int CHECK (VALUE > 0)")
    if not db.value("SELECT EXISTS (SELECT FROM pg_collation WHERE collprovider = 'i' AND collname ~ 'icu')"):
        return ANYWHERE
    db.owner.sql("""
        CREATE COLLATION nocase (provider = icu, locale = '@colStrength=secondary', deterministic = false);
        CREATE DOMAIN caseless AS text COLLATE nocase
    """)
    return ANYWHERE + WITH_ICU
