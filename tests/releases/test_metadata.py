"""What is said of a release in more than one file agrees."""

import json
import re
import tomllib

from releases.trees import CHECKOUT

CARGO = tomllib.loads((CHECKOUT / "Cargo.toml").read_text())
META = json.loads((CHECKOUT / "META.json").read_text())
PINS = dict(re.findall(r"^(\w+)=(.*)", (CHECKOUT / "pgrx-config/versions.sh").read_text(), re.M))


def test_pgxn_is_told_this_version_and_files_that_exist() -> None:
    package = CARGO["package"]
    provided = META["provides"][package["name"]]

    assert (META["name"], META["abstract"]) == (package["name"], package["description"])
    assert META["version"] == provided["version"] == package["version"]
    assert (CHECKOUT / provided["file"]).is_file() and (CHECKOUT / provided["docfile"]).is_file()
    supported = f">= {PINS['OLDEST_PG']}.0.0, < {int(PINS['NEWEST_PG']) + 1}.0.0"
    assert META["prereqs"]["runtime"]["requires"]["PostgreSQL"] == supported


def test_cargo_pgrx_has_the_version_of_pgrx() -> None:
    assert CARGO["dependencies"]["pgrx"] == "=" + PINS["CARGO_PGRX"]
