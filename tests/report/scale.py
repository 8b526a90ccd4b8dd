"""Times cc_report on a company's drive: `pgrx-config/run python -m report.scale [PAGE]`."""

import sys
import time
from pathlib import Path

from harness import Cluster

# Straight into the tables, which takes a fraction of the time that cc_apply would.
DRIVE = """
    INSERT INTO cc.entity (id, tenant, kind, name, role, enabled)
    SELECT n, 0, 'user', 'user-' || n, CASE WHEN n <= 3 THEN 'tenant_admin' ELSE 'tenant_viewer' END, true
    FROM generate_series(1, 5000) n;
    INSERT INTO cc.entity (id, tenant, kind, name)
    SELECT 5001 + n, 0, 'group', 'group-' || n FROM generate_series(0, 299) n;
    INSERT INTO cc.membership (member, container)
    SELECT u, 5001 + (u * 7 + g * 47) % 300 FROM generate_series(1, 5000) u, generate_series(1, 6) g;

    INSERT INTO cc.resource (id, tenant, kind, name, parent, default_access)
    SELECT 10000 + n, 0, 'collection', 'folder-' || n, CASE WHEN n >= 200 THEN 10000 + (n - 200) / 5 END,
           CASE WHEN n < 200 AND n % 20 = 0 THEN 'tenant' END
    FROM generate_series(0, 19999) n;
    INSERT INTO cc.resource (id, tenant, kind, name, parent, owner)
    SELECT 100000 + n, 0, 'document', md5(n::text), 10000 + n / 50, 1 + n % 5000
    FROM generate_series(0, 999999) n;

    INSERT INTO cc.ace (resource, principal, ace_type, inheritable, permissions, tenant)
    SELECT 10000 + n, 5001 + n % 299, 'allow', true, 49, 0 FROM generate_series(0, 19999, 3) n
    UNION ALL
    SELECT 100000 + n, 1 + (n * 13 + e * 101) % 5000, 'allow', true, 49, 0
    FROM generate_series(0, 999999) n, generate_series(1, 2) e;
    ANALYZE;
"""

if __name__ == "__main__":
    with Cluster() as cluster:
        db = cluster.database()
        db.sql(DRIVE)
        start = time.monotonic()
        page = db.operator.value("SELECT cc_report()")
        print(f"{time.monotonic() - start:.1f} s, {len(page) / 1e6:.1f} MB")
        for path in sys.argv[1:]:
            Path(path).write_text(page)
