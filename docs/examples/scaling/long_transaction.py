"""Measures what a transaction that stays open during many permission changes costs other readers.

Usage: pgrx-config/run python docs/examples/scaling/long_transaction.py
"""

import time

from harness import Cluster, Database

CHANGES = 10_000


def report(db: Database, when: str) -> None:
    samples = []
    with db.acting("ana") as reader:
        for _ in range(1000):
            # A reader looks for changes only if something has committed.
            db.sql("SELECT pg_current_xact_id()")
            start = time.perf_counter()
            reader.sql("SELECT * FROM chunks")
            samples.append((time.perf_counter() - start) * 1000)
    size = db.value("SELECT pg_relation_size('cc.generation') / 1024")
    print(f"| {when} | {size} | {min(samples):.3f} |")


def main() -> None:
    with Cluster() as cluster:
        db = cluster.database()
        db.owner.sql("""
            CREATE TABLE chunks AS SELECT 'wiki' AS collection_id;
            SELECT cc_create_user('ana'), cc_create_connection('wiki'), cc_protect('chunks');
        """)
        print("| When | cc.generation, kB | Fastest of 1,000 reads, ms |\n| --- | ---: | ---: |")
        report(db, "Before")
        with db.connect().transaction("repeatable read") as idle:
            idle.sql("SELECT")
            for number in range(CHANGES):
                db.operator.sql("SELECT cc_create_document(%s, 'wiki')", str(number))
            report(db, f"After {CHANGES:,} changes, with the transaction open")
        db.sql("VACUUM cc.generation")
        report(db, "After it ends, and VACUUM")
        db.sql("VACUUM FULL cc.generation")
        report(db, "After VACUUM FULL")


if __name__ == "__main__":
    main()
