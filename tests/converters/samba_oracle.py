"""Samba's access check, for the distribution's Python, which has python3-samba.

Reads {"descriptors": [SDDL], "tokens": [[SID]]}, and writes for each descriptor whether each token may read.
"""

import json
import sys

from samba import NTSTATUSError
from samba.dcerpc import security
from samba.ntstatus import NT_STATUS_ACCESS_DENIED
from samba.security import access_check

NULL_DACL = "D:NO_ACCESS_CONTROL"
FILE_GENERIC_READ = 0x120089


def descriptor(sddl, domain):
    """Samba 4.17 does not parse a null DACL, but does check one."""
    parsed = security.descriptor.from_sddl(sddl.removesuffix(NULL_DACL), security.dom_sid(domain))
    parsed.type |= security.SEC_DESC_DACL_PRESENT
    return parsed


def token(sids):
    made = security.token()
    made.num_sids = len(sids)
    made.sids = [security.dom_sid(sid) for sid in sids]
    return made


def may_read(parsed, who):
    try:
        access_check(parsed, who, FILE_GENERIC_READ)
    except NTSTATUSError as error:
        if error.args[0] != NT_STATUS_ACCESS_DENIED:
            raise
        return False
    return True


if __name__ == "__main__":
    question = json.load(sys.stdin)
    tokens = [token(sids) for sids in question["tokens"]]
    descriptors = [descriptor(sddl, question["domain"]) for sddl in question["descriptors"]]
    json.dump([[may_read(parsed, who) for who in tokens] for parsed in descriptors], sys.stdout)
