"""docs/examples/posix_folder.py, against the kernel's own answers on seeded trees.

Root asks as eight accounts that exist only as numbers. Anyone else can be only themselves, and so checks the
owner's class and the folders above. CC_POSIX_TREES asks for a longer run, and `pytest -s` prints the counts.
"""

import contextlib
import errno
import importlib.util
import json
import os
import pwd
import random
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import psycopg
import pytest

from harness import Database

pytestmark = pytest.mark.newest_only

EXAMPLE = Path(__file__).parents[2] / "docs/examples/posix_folder.py"
specification = importlib.util.spec_from_file_location("posix_folder", EXAMPLE)
example = importlib.util.module_from_spec(specification)
specification.loader.exec_module(example)

TREES = int(os.environ.get("CC_POSIX_TREES", "1"))
IS_ROOT = os.geteuid() == 0
ME = example.Account("me", os.geteuid(), frozenset([os.getegid(), *os.getgroups()]))
UIDS = list(range(61001, 61009)) if IS_ROOT else [ME.uid]
GIDS = list(range(62001, 62006)) if IS_ROOT else [os.getegid()]
NAMES = ["a", "with space", "new\nline", "é", "back\\xff", os.fsdecode(b"back\xff"), "'\"%s", "long" * 60]
OWNER, USER, OWNING_GROUP, GROUP, MASK, OTHER = 1, 2, 4, 8, 16, 32


def set_acl(path, entries):
    packed = [struct.pack("<HHI", tag, bits, number) for tag, number, bits in sorted(entries)]
    os.setxattr(path, "system.posix_acl_access", struct.pack("<I", 2) + b"".join(packed))


@pytest.fixture
def top():
    """An empty folder that anyone can reach, on the first file system that has ACLs."""
    for place in [tempfile.gettempdir(), "/dev/shm", "/var/tmp"]:
        place = Path(place).resolve()
        if not os.access(place, os.W_OK) or not all(p.stat().st_mode & 1 for p in [place, *place.parents]):
            continue
        folder = Path(tempfile.mkdtemp(dir=place))
        try:
            set_acl(
                folder, [(tag, 0, 7 if tag == OWNER else 5) for tag in (OWNER, OWNING_GROUP, MASK, OTHER)]
            )
        except OSError as error:
            folder.rmdir()
            assert error.errno == errno.ENOTSUP
            continue
        yield folder
        subprocess.run(["chmod", "-R", "u+rwx", folder], check=True)
        shutil.rmtree(folder)
        return
    pytest.fail("no temporary folder has POSIX ACLs: point TMPDIR at one that does")


def give_permissions(rng, path):
    wanted = 1 if path.is_dir() else 4

    def bits():
        return rng.randrange(8) | (wanted if rng.random() < (0.8 if path.is_dir() else 0.3) else 0)

    # Without root, a scan cannot see into a folder that it may only pass through.
    owner = bits() | (4 if path.is_dir() and not IS_ROOT else 0)
    os.chown(path, rng.choice(UIDS), rng.choice(GIDS))
    entries = [(OWNER, 0, owner), (OWNING_GROUP, 0, bits()), (OTHER, 0, bits())]
    if rng.random() < 0.6:
        entries += [(USER, uid, bits()) for uid in UIDS if rng.random() < 0.3]
        entries += [(GROUP, gid, bits()) for gid in GIDS if rng.random() < 0.3]
        entries += [(MASK, 0, bits() if rng.random() < 0.9 else 0)]
    set_acl(path, entries)


def grow(rng, share):
    """Returns the files, and the folders with each before those that hold it."""
    folders, files = [share], []
    share.mkdir(parents=True)
    for n in range(130):
        path = rng.choice(folders) / f"{n // len(NAMES)}{NAMES[n % len(NAMES)]}"
        chance = rng.random()
        if chance < 0.15:
            path.mkdir()
            folders.append(path)
        elif chance < 0.2:
            path.symlink_to(rng.choice([*folders, *files, Path("nowhere")]))
        elif chance < 0.22:
            os.mkfifo(path)
        else:
            path.hardlink_to(rng.choice(files)) if files and chance < 0.3 else path.touch()
            files.append(path)
    return files, [*reversed(folders), share.parent]


def kernel_allows(accounts, files):
    question = {"accounts": [[a.uid, sorted(a.gids)] for a in accounts], "paths": list(map(str, files))}
    answer = subprocess.run(
        [sys.executable, "-I", Path(__file__).with_name("kernel_oracle.py")],
        input=json.dumps(question),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    lines = zip(accounts, answer.stdout.splitlines(), strict=True)
    return {(account.name, example.id_of(files[n])) for account, line in lines for n in json.loads(line)}


def store(db, accounts, files):
    db.owner.sql("CREATE TABLE chunks (document_id text); SELECT cc_protect('chunks')")
    db.operator.sql("SELECT cc_create_user(unnest(%s::text[]))", [account.name for account in accounts])
    db.sql("INSERT INTO chunks SELECT unnest(%s::text[])", [example.id_of(file) for file in files])


def read_here(db, accounts):
    found = set()
    for account in accounts:
        with db.acting(account.name) as c:
            found |= {(account.name, name) for name in c.column("SELECT document_id FROM chunks")}
    return found


def sync(db, folder, accounts):
    return example.mirror(db.operator.connection, example.scan(folder, "share", accounts))


@pytest.mark.parametrize("seed", range(TREES))
def test_a_reader_gets_the_files_that_the_kernel_lets_them_open(db: Database, top: Path, seed: int) -> None:
    rng = random.Random(seed)
    share = top / "above" / "share"
    files, folders = grow(rng, share)
    assert len({example.id_of(file) for file in files}) == len(files)
    store(db, [ME._replace(name=f"u{uid}") for uid in UIDS], files)
    agreed = allowed = 0
    for _ in range(3):
        groups = {uid: frozenset(rng.sample(GIDS, rng.randint(1, 3))) if IS_ROOT else ME.gids for uid in UIDS}
        accounts = [example.Account(f"u{uid}", uid, gids) for uid, gids in groups.items()]
        for folder in reversed(folders):
            folder.chmod(0o700)
        for path in [*files, *folders]:
            give_permissions(rng, path)
        problems = sync(db, share, accounts) if os.access(share, os.R_OK) else None
        if problems is None:
            continue
        assert not (IS_ROOT and problems)
        expected = kernel_allows(accounts, files)
        assert read_here(db, accounts) == expected
        agreed, allowed = agreed + len(files) * len(accounts), allowed + len(expected)
    print(f"{agreed} decisions agree, of which the kernel allows {allowed}")
    assert 0 < allowed < agreed


def test_a_scan_that_fails_closes_what_it_could_not_read_and_prunes_nothing(
    db: Database, top: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    (top / "locked").mkdir()
    hidden, gone, kept = files = [top / "locked" / "f", top / "gone", top / "kept"]
    for file in files:
        file.touch()
    store(db, [ME], files)

    def readable():
        return {Path(name) for _, name in read_here(db, [ME])}

    assert (sync(db, top, [ME]), readable()) == ([], {hidden, gone, kept})
    assert (
        db.operator.sql("SELECT * FROM cc_apply(%s, prune => true)", example.scan(top, "share", [ME])) == []
    )
    gone.unlink()

    def failing(folder, iterdir=Path.iterdir):
        if folder.name == "locked":
            raise OSError(errno.EIO, "Input/output error")
        return iterdir(folder)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "iterdir", failing)
        assert str(top / "locked") in dict(sync(db, top, [ME]))
    assert readable() == {gone, kept}
    with pytest.raises(FileNotFoundError):
        sync(db, top / "not mounted", [ME])
    (top / "not mounted").mkdir()
    with contextlib.suppress(psycopg.errors.ObjectNotInPrerequisiteState):
        sync(db, top / "not mounted", [ME])
    assert readable() == {gone, kept}
    assert (sync(db, top, [ME]), readable()) == ([], {hidden, kept})


@pytest.mark.slow
def test_the_example_runs_as_a_program(db: Database, top: Path) -> None:
    deep = top.joinpath(*["d" * 250] * 9)
    deep.mkdir(parents=True)
    (deep / "f").touch(0o600)
    me = ME._replace(name=pwd.getpwuid(ME.uid).pw_name)
    store(db, [me, ME], [deep / "f"])
    environment = {**os.environ, "DATABASE_URL": db.url("operator")}
    subprocess.run([sys.executable, EXAMPLE, top, "share"], env=environment, check=True)
    assert read_here(db, [me, ME]) == {(me.name, example.id_of(deep / "f"))}
