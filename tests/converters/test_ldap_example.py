"""docs/examples/ldap, against an OpenLDAP server on loopback."""

import os
import runpy
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import ldap3
import pytest
from ldap3.core.exceptions import LDAPException

from harness import Database, wait_until
from throwaway.process import HOST, free_port

pytestmark = pytest.mark.newest_only

EXAMPLE = Path(__file__).parents[2] / "docs/examples/ldap/mirror_ldap.py"
BASE = "dc=example,dc=com"
CROWD = 520

# No account gets the crowd in one answer, and `capped` not in pages either. `blind` sees no members.
CONFIGURATION = """
include {root}/etc/ldap/schema/core.schema
include {root}/etc/ldap/schema/cosine.schema
include {root}/etc/ldap/schema/nis.schema
include {root}/etc/ldap/schema/inetorgperson.schema
modulepath {root}/usr/lib/ldap
moduleload back_mdb
moduleload ppolicy
database mdb
dbnosync
directory {directory}
suffix "{base}"
rootdn "cn=admin,{base}"
rootpw secret
overlay ppolicy
limits dn.exact="cn=capped,{base}" size=500 size.prtotal=510
limits users size=500 size.prtotal=unlimited
access to attrs=member by dn.exact="cn=blind,{base}" none by * read
access to * by * read
"""


def person(uid: str) -> str:
    return f"uid={uid},{BASE}"


def named(cn: str) -> str:
    return f"cn={cn},{BASE}"


class Directory:
    def __init__(self, db: Database, url: str, admin: ldap3.Connection, patch: pytest.MonkeyPatch) -> None:
        self.db, self.url, self.admin, self.patch = db, url, admin, patch

    def hire(self, uid: str, *classes: str, **attributes: object) -> None:
        self.admin.add(person(uid), ["inetOrgPerson", *classes], {"cn": uid, "sn": uid, **attributes})

    def set(self, dn: str, **attributes: list[str]) -> None:
        self.admin.modify(dn, {name: [(ldap3.MODIFY_REPLACE, values)] for name, values in attributes.items()})

    def mirror(self, account: str = "reader", password: str = "secret", base: str = BASE) -> None:
        settings = {"URL": self.url, "BASE": base, "USER": named(account), "PASSWORD": password}
        for name, value in settings.items():
            self.patch.setenv(f"LDAP_{name}", value)
        self.patch.setenv("DATABASE_URL", self.db.url("operator"))
        runpy.run_path(str(EXAMPLE), run_name="__main__")

    def readers(self, collection: str) -> str:
        def reads(user: str) -> bool:
            with self.db.acting(user) as c:
                return bool(c.sql("SELECT 1 FROM chunks WHERE collection_id = %s", collection))

        users = self.db.column("SELECT id FROM cc_users WHERE enabled AND id !~ '^crowd' ORDER BY id")
        return " ".join(filter(reads, users))


@pytest.fixture
def ldap(db: Database, tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Directory]:
    """Staff holds Ana and Web, which holds Ben. `plans` is for the staff, and `gossip` for all but Web."""
    slapd = Path(shutil.which("slapd") or "slapd")
    configuration = tmp_path / "slapd.conf"
    configuration.write_text(CONFIGURATION.format(root=slapd.parents[2], directory=tmp_path, base=BASE))
    url = f"ldap://{HOST}:{free_port()}"
    with ExitStack() as stack:
        # The signal ends it even if this process is killed.
        command = ["setpriv", "--pdeathsig=TERM", slapd, "-d", "0", "-f", configuration, "-h", url]
        # The package is only unpacked, and brings a library of its own.
        libraries = ":".join(str(found.parent) for found in slapd.parents[1].glob("lib/*/libslapi*"))
        process = stack.enter_context(
            subprocess.Popen(command, env=os.environ | {"LD_LIBRARY_PATH": libraries})
        )
        stack.callback(process.kill)
        bound = []

        def is_up() -> bool:
            assert process.poll() is None
            with suppress(LDAPException):
                server = ldap3.Server(url, get_info=ldap3.NONE)
                bound.append(ldap3.Connection(server, named("admin"), "secret", True, raise_exceptions=True))
            return bool(bound)

        wait_until(is_up, "OpenLDAP to listen")
        admin = stack.enter_context(bound[0])
        directory = Directory(db, url, admin, monkeypatch)
        admin.add(BASE, ["dcObject", "organization"], {"o": "Example"})
        for account in ("reader", "capped", "blind"):
            admin.add(named(account), "person", {"sn": account, "userPassword": "secret"})
        directory.hire("ana", mail=["ana@example.com", "a.lopez@example.com"])
        directory.hire("ben", "shadowAccount")
        directory.hire("cy", "posixAccount", uidNumber=7, gidNumber=70, homeDirectory="/home/cy")
        admin.add(named("web"), "groupOfNames", {"member": [person("BEN"), person("gone")]})
        admin.add(named("staff"), "groupOfUniqueNames", {"uniqueMember": [person("ana"), named("web")]})
        admin.add(named("lab"), "posixGroup", {"gidNumber": 70, "memberUid": "ana"})
        directory.mirror()
        db.owner.sql("""
            CREATE TABLE chunks (collection_id text);
            INSERT INTO chunks VALUES ('plans'), ('gossip'), ('lab'), ('mail');
            SELECT cc_create_collection(collection_id) FROM chunks;
            SELECT cc_protect('chunks');
            SELECT cc_allow('collection:plans', 'group:staff', 'viewer'),
                   cc_allow('collection:lab', 'group:lab', 'viewer'),
                   cc_allow('collection:gossip', 'tenant', 'viewer'),
                   cc_deny('collection:gossip', 'group:web', 'viewer'),
                   cc_allow('collection:mail', 'email:a.lopez@example.com', 'viewer')""")
        yield directory


def test_access_follows_nested_groups_locks_and_new_holders_of_a_login(
    capsys: pytest.CaptureFixture[str], ldap: Directory
) -> None:
    seen = [ldap.readers(name) for name in ("plans", "gossip", "lab", "mail")]
    assert seen == ["ana ben", "ana cy", "ana cy", "ana"]
    assert "user.created" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="noSuchObject"):
        ldap.mirror(base=f"ou=typo,{BASE}")
    ldap.mirror()
    assert capsys.readouterr().out == ""

    ldap.set(named("web"), member=[person("cy"), named("staff")])
    ldap.set(person("ana"), pwdAccountLockedTime=["000001010000Z"])
    ldap.mirror()
    assert (ldap.readers("plans"), ldap.readers("gossip")) == ("cy", "ben")

    ldap.mirror("blind")
    assert (ldap.readers("plans"), ldap.readers("gossip")) == ("", "ben")

    ldap.db.operator.sql(
        "SELECT cc_allow('collection:mail', 'user:' || u, 'viewer') FROM unnest('{ben,cy}'::text[]) u"
    )
    assert ldap.readers("mail") == "ben cy"
    ldap.set(person("ben"), shadowExpire=["1"])
    ldap.admin.delete(person("cy"))
    ldap.hire("cy")
    ldap.mirror()
    assert (ldap.readers("plans"), ldap.readers("mail")) == ("cy", "")


def test_two_groups_with_one_name_grant_nothing_and_both_deny(ldap: Directory) -> None:
    ldap.set(named("web"), member=[person("ben"), person("cy")])
    ldap.admin.add(f"ou=paris,{BASE}", "organizationalUnit")
    twin = f"cn=web,ou=paris,{BASE}"
    ldap.admin.add(twin, "groupOfUniqueNames", {"uniqueMember": person("ana") + "#'0101'B"})
    ldap.mirror()
    assert (ldap.readers("plans"), ldap.readers("gossip")) == ("ana", "")
    ldap.admin.delete(twin)
    ldap.mirror()
    assert (ldap.readers("plans"), ldap.readers("gossip")) == ("ana ben cy", "ana")


@pytest.mark.slow
def test_every_page_is_read_and_a_failed_search_prunes_nothing(ldap: Directory) -> None:
    def count() -> int:
        return ldap.db.value("SELECT count(*) FROM cc_users")

    for number in range(CROWD):
        ldap.hire(f"crowd{number}")
    ldap.mirror()
    assert count() == CROWD + 3

    ldap.admin.delete(person("ana"))
    with pytest.raises(SystemExit, match="sizeLimitExceeded"):
        ldap.mirror("capped")
    with pytest.raises(LDAPException, match="invalidCredentials"):
        ldap.mirror(password="wrong")
    assert (count(), ldap.readers("plans")) == (CROWD + 3, "ana ben")

    ldap.mirror()
    assert (count(), ldap.readers("plans")) == (CROWD + 2, "ben")
