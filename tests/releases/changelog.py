"""Reads the table of breaks that CHANGELOG.md has for each release.

A row's last cell ends in comments that name what the break makes fail, each for one or more earlier releases:

    | The change | The upgrade step <!-- 0.1.0 0.2.0 examples: acls.md#expiry README.md --> |
    | The change | The upgrade step <!-- 0.2.0 interface: cc.require_identity --> |
"""

import re

from releases.trees import CHECKOUT

ROW = re.compile(r"^\| [^|\n]*\w[^\n]* \| [^|<\n]*\w[^|\n]*?((?: <!--.*?-->)+) \|$", re.M)
COMMENT = re.compile(r"<!-- ([\d. ]+) (\w+): (.*?) -->")


def noted(version: str, kind: str) -> set[str]:
    """What the changelog says no longer holds of a release. Only a row with an upgrade step counts."""
    return {
        name
        for comments in ROW.findall((CHECKOUT / "CHANGELOG.md").read_text())
        for versions, found, names in COMMENT.findall(comments)
        if found == kind and version in versions.split()
        for name in names.split()
    }
