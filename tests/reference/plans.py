"""Reads a table under a forced plan, and finds out which plan really ran."""

from reference.session import Session

DEFAULTS = {
    "enable_seqscan": "off",
    "enable_indexscan": "off",
    "enable_bitmapscan": "off",
    "max_parallel_workers_per_gather": "0",
    "jit": "off",
}
PARALLEL = {
    "max_parallel_workers_per_gather": "2",
    "parallel_setup_cost": "0",
    "parallel_tuple_cost": "0",
    "min_parallel_table_scan_size": "0",
    "min_parallel_index_scan_size": "0",
    "parallel_leader_participation": "off",
}
GENERIC = {"plan_cache_mode": "force_generic_plan"}
PLANS = {
    "sequential": {"enable_seqscan": "on"},
    "index": {"enable_indexscan": "on"},
    "bitmap": {"enable_bitmapscan": "on"},
    "parallel": {"enable_seqscan": "on"} | PARALLEL,
    "parallel bitmap": {"enable_bitmapscan": "on"} | PARALLEL,
    "generic": {"enable_seqscan": "on"} | GENERIC,
    "generic bitmap": {"enable_bitmapscan": "on"} | GENERIC,
}


def force(session: Session, plan: str) -> None:
    session.run("; ".join(f"SET LOCAL {name} = {value}" for name, value in (DEFAULTS | PLANS[plan]).items()))


def query(session: Session, table: str, plan: str) -> str:
    """A generic plan is made once on a connection, for its first reader, and serves every later one."""
    if not plan.startswith("generic"):
        return f"SELECT id FROM {table}"
    name = f"{table}_{plan.replace(' ', '_')}"
    if name not in session.prepared:
        session.run(f"PREPARE {name}(int) AS SELECT id FROM {table} WHERE id <> $1")
        session.prepared.add(name)
    return f"EXECUTE {name}(0)"


def observe(session: Session, sql: str, forced: str) -> str:
    """Names the plan as PLANS does. An index counts only if it is searched for what the reader may see.

    The extension offers such a path to narrow readers alone, so forcing one does not always get it.
    """
    text = session.client.plan(sql, options=f"COSTS OFF, ANALYZE {forced.startswith('parallel')}")
    words = []
    if "Workers Launched" in text and "Workers Launched: 0" not in text:
        words.append("parallel")
    if "id <> $1" in text:
        words.append("generic")
    if "candidates(" in text or "parent_keys_of(" in text:
        words.append("bitmap" if "Bitmap Index Scan" in text else "index")
    return " ".join(words) or ("other" if "Index" in text else "sequential")


def release(session: Session) -> None:
    session.run("; ".join(f"SET LOCAL {name} TO DEFAULT" for name in DEFAULTS | PARALLEL | GENERIC))
