"""Applies a JSON file: python apply_file.py CONNECTION FILE"""

import json
import sys
from pathlib import Path

import psycopg
from psycopg.types.json import Jsonb

document = json.loads(Path(sys.argv[2]).read_bytes())  # UTF-8 or UTF-16, with or without a byte-order mark
with psycopg.connect(sys.argv[1]) as connection:
    for change in connection.execute("SELECT action, resource_id FROM cc_apply(%s)", [Jsonb(document)]):
        print(*change)
