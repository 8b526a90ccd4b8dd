"""The protected tables of every world, and how a model's row is written in each."""

import json
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from uuid import UUID

from reference.model.world import LIST, SENSITIVITIES, Binding, Row

GIN_KEYS = {"access_groups": "cc_group_keys", "access_control": "cc_sharing_keys"}


def literal(value: Any) -> str:
    """Values are written out, and not bound, so that what ran can be pasted."""
    if value is None:
        return "NULL"
    if isinstance(value, bool | int):
        return str(value).lower()
    if isinstance(value, list | tuple) and all(isinstance(item, str | None) for item in value):
        return f"ARRAY[{', '.join(map(literal, value))}]::text[]"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return "'" + text.replace("'", "''") + "'"


def fits(text: str, type_: str) -> bool:
    """Whether some value of a type has this text form."""
    try:
        if type_ == "uuid":
            return str(UUID(text)) == text
        limit = {"int": 2**31, "bigint": 2**63}.get(type_)
        return limit is None or (str(int(text)) == text and abs(int(text)) < limit)
    except ValueError:
        return False


def call(function: str, arguments: dict[str, Any]) -> str:
    return f"cc_{function}({', '.join(f'{name} => {literal(v)}' for name, v in arguments.items())})"


@dataclass(frozen=True)
class Table:
    name: str
    # The type of each fact or reference. A column has its fact's name.
    types: dict[str, str]
    rules: Binding = field(default_factory=Binding)
    in_json: bool = False
    partitions: int = 0

    @property
    def binding(self) -> Binding:
        if self.rules.parent:
            return replace(self.rules, references=tuple(self.types))
        if "collection" in self.types and not self.in_json:
            return replace(self.rules, can_name=partial(fits, type_=self.types["collection"]))
        return self.rules

    def expression(self, fact: str) -> str:
        if not self.in_json:
            return fact
        return f"meta{'->' if self.types[fact] == 'jsonb' else '->>'}'{fact}'"

    def stored(self, row: Row) -> dict[str, str]:
        """The literal for each column."""
        if self.in_json:
            return {"meta": literal({fact: value for fact, value in row.items() if value is not None})}

        def one(fact: str, value: Any) -> str:
            is_json = self.types[fact].startswith("json") or fact == "access_control"
            return literal(json.dumps(value) if is_json and value is not None else value)

        return {fact: one(fact, row[fact]) for fact in self.types}

    def insert(self, rows: dict[int, Row]) -> str:
        values = (f"({key}, '', {', '.join(self.stored(row).values())})" for key, row in rows.items())
        return f"INSERT INTO {self.name} VALUES " + ",\n    ".join(values)

    def create(self, rows: dict[int, Row]) -> list[str]:
        """Rows are loaded first, so that they can hold values that a protected table would refuse."""
        name, count = self.name, self.partitions
        types = {"meta": "jsonb"} if self.in_json else self.types
        columns = ", ".join(f"{column} {type_}" for column, type_ in types.items())
        sql = [f"CREATE TYPE level AS ENUM {tuple(SENSITIVITIES)}"] if "level" in types.values() else []
        sql.append(f"CREATE TABLE {name} (id int PRIMARY KEY, body text, {columns})")
        # On a table this small, the planner would otherwise see no gain in a parallel scan.
        workers = "WITH (parallel_workers = 2)"
        sql[-1] += " PARTITION BY HASH (id)" if count else f" {workers}"
        for n in range(count):
            bounds = f"FOR VALUES WITH (MODULUS {count}, REMAINDER {n})"
            sql.append(f"CREATE TABLE {name}_{n} PARTITION OF {name} {bounds} {workers}")
        if rows:
            sql.append(self.insert(rows))
        for fact in self.types:
            if fact in GIN_KEYS:
                sql.append(f"CREATE INDEX ON {name} USING gin ({GIN_KEYS[fact]}({self.expression(fact)}))")
            elif fact != "sensitivity":
                sql.append(f"CREATE INDEX ON {name} (({self.expression(fact)}))")
        return [*sql, f"ANALYZE {name}", f"SELECT {self._protect()}"]

    def _protect(self) -> str:
        rules = self.binding
        flags = ("kind", "graph", "require_registered", "readers_insert", "parent")
        arguments = {"relation": self.name} | {f: getattr(rules, f) for f in flags if getattr(rules, f)}
        if rules.parent:
            return call("protect_by", arguments | {"columns": rules.references})
        if rules.select_needs == LIST:
            arguments["select_needs"] = "list"
        return call("protect", arguments | {fact: self.expression(fact) for fact in self.types})


def tables(kind: str | None) -> list[Table]:
    """Parents come before the tables that follow them."""
    tenant = {"tenant": "text"}
    resource = {"document": "text", "collection": "text"}
    label = {"compartment": "text", "sensitivity": "text"}
    return [
        Table("by_bigint", {"document": "bigint", "collection": "text"}),
        Table("bigint_alone", {"document": "bigint"}),
        Table("by_uuid", {"document": "uuid", "collection": "uuid"} | tenant),
        Table("by_document", {"document": "varchar"} | tenant),
        Table("by_json", resource | tenant | {"access_groups": "jsonb"}, in_json=True),
        Table("partitioned", resource | tenant, partitions=2),
        Table("registered", {"document": "int", "collection": "text"}, Binding(require_registered=True)),
        Table("titles", resource | tenant | label | {"sensitivity": "level"}, Binding(select_needs=LIST)),
        Table("labelled", tenant | label),
        Table("tagged", {"access_groups": "text[]"}),
        Table("shared", tenant | {"access_control": "jsonb", "owner": "text"}, Binding(kind=kind)),
        Table("shared_in_collections", {"collection": "text", "access_control": "text", "owner": "text"}),
        Table("nodes", {"collection": "text"} | tenant, Binding(graph=True)),
        Table("edges", {"source": "int", "target": "int"}, Binding(parent="nodes", graph=True)),
        Table("messages", {"thread": "int"}, Binding(parent="shared", readers_insert=True)),
        Table("notes", {"chunk": "int"}, Binding(parent="by_bigint")),
    ]
