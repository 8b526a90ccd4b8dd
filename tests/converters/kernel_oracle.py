"""The kernel's own answers.

Reads {"accounts": [[uid, [gid]]], "paths": [path]}, and writes a line for each account with the positions of
the paths that it can open. Root takes each account's numbers in a child. Others can ask only as themselves.
"""

import json
import os
import sys


def opens(path):
    try:
        os.close(os.open(path, os.O_RDONLY))
    except PermissionError:
        return False
    return True


if __name__ == "__main__":
    question = json.load(sys.stdin)
    for uid, gids in question["accounts"]:
        if child := os.fork():
            assert os.waitpid(child, 0)[1] == 0
            continue
        if os.geteuid() != uid:
            os.setgroups(gids)
            os.setgid(gids[0])
            os.setuid(uid)
        print(json.dumps([n for n, path in enumerate(question["paths"]) if opens(path)]), flush=True)
        os._exit(0)
