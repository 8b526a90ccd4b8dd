"""Every public function, called with seeded arguments that have the right types and little else."""

import random

import pytest

from harness import Database
from safety.fuzzing import REFUSALS, survive

FUNCTIONS = """
    SELECT proname, proargnames[:pronargs], pronargs - pronargdefaults,
           string_to_array(oidvectortypes(proargtypes), ', ')
    FROM pg_proc WHERE pronamespace = 'public'::regnamespace AND starts_with(proname, 'cc_')
      AND proargnames IS NOT NULL AND pronargs > 0 AND prosrc <> 'cc_ids'
      AND proargtypes[0] <> 'anyelement'::regtype
    ORDER BY 1, 4
"""

# What an argument of this name might well be, so that calls get past their first check.
LIKELY = {
    "resource reference after": ["collection:wiki", "document:d", "unit:u"],
    "principal container member": ["user:ana", "group:g", "unit:u", "tenant"],
    "user_id owner new_owner on_behalf_of": ["ana", "admin"],
    "collection parent integration": ["wiki", "vault", "collection_id"],
    "permissions level select_needs": ["read"],
    "sensitivity max_sensitivity": ["public"],
    "tenant": ["default"],
    "key": ["1", "2"],
}
BY_TYPE = {
    "text": ["", " ", "x", "ana", "g", "{}", "[]", "a:b", "\n'\"\\"],
    "text[]": ["{}", "{ana}", "{id}", "{view}", "{NULL}", '{""}', "{{ana},{ana}}", "[5:6]={ana,x}"],
    "integer": ["0", "1", "-1", "3", "256", "2147483647", "-2147483648"],
    "bigint": ["1", "9223372036854775807"],
    "boolean": ["t", "f"],
    "uuid": ["00000000-0000-0000-0000-000000000000"],
    "json": ["{}", "[]", "null", "1"],
    "jsonb": ["{}", "[]", "null", "1"],
    "regclass": ["shared"] * 4 + ["chunks", "v", "chunks_pkey", "cc.key", "pg_class", "0", "4000000000"],
    "interval": ["0", "-1 day", "1 day", "170000000 years"],
    "timestamp with time zone": ["infinity", "-infinity", "2000-01-01"],
}


@pytest.mark.newest_only
@pytest.mark.parametrize("user", [None, "admin"])
def test_any_call_works_or_gives_a_documented_error(wiki: Database, user: str | None) -> None:
    wiki.owner.sql("""
        CREATE TABLE shared (id serial PRIMARY KEY, owner_id text, access_control jsonb);
        INSERT INTO shared VALUES (DEFAULT, 'ana'); CREATE VIEW v AS TABLE chunks;
        SELECT cc_protect('shared'), cc_create_user('admin', 'tenant_admin');
        SELECT cc_create_group('g'), cc_create_unit('u'), cc_create_document('d', 'wiki')
    """)
    rng = random.Random(1)
    likely = {name: values for names, values in LIKELY.items() for name in names.split()}

    def value(name: str, of_type: str) -> str | None:
        if rng.random() < 0.03:
            return None
        is_likely = of_type == "text" and name in likely and rng.random() < 0.8
        return rng.choice(likely[name] if is_likely else BY_TYPE[of_type])

    def call(function: str, names: list[str], required: int, types: list[str]) -> tuple[str | None, ...]:
        given = [
            pair
            for n, pair in enumerate(zip(names, types, strict=True))
            if n < required or rng.random() < 0.3
        ]
        slots = ", ".join(f'"{name}" => %s::{of_type}' for name, of_type in given)
        return f"SELECT {function}({slots})", *(value(*pair) for pair in given)

    def attempt(given: tuple[str, ...]) -> None:
        with wiki.owner.transaction(rollback=True) as c:
            if user:
                c.sql("SELECT cc_act_as(%s)", user)
            c.sql(*given)

    calls = [call(*function) for function in wiki.sql(FUNCTIONS) for _ in range(12)]
    survive(attempt, calls, REFUSALS | {"28000"})
