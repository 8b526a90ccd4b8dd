"""Breaks one rule of the extension at a time, in a scratch copy, and expects the quick comparison to fail."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from reference.shrink import DISAGREED

CHECKOUT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Mutation:
    rule: str
    path: str
    sound: str
    broken: str

    def applied_to(self, text: str) -> str:
        if text.count(self.sound) != 1:
            raise ValueError(f"{self.path} must contain this exactly once: {self.sound}")
        return text.replace(self.sound, self.broken)


MUTATIONS = [
    Mutation(
        "A change to a resource, its ACL or a user reaches every cache",
        "src/catalog/view.rs",
        "refresh(cache, &changed)",
        "refresh(cache, &[])",
    ),
    Mutation(
        "A move that would strand rows is refused",
        "sql/write/moves.sql",
        "IF mode <> 'mirror' THEN\n        PERFORM cc.raise(cc.problem('2BP01',",
        "IF false THEN\n        PERFORM cc.raise(cc.problem('2BP01',",
    ),
    Mutation(
        "A deny comes before an allow on the same resource",
        "src/model/acl.rs",
        "[AceType::Deny, AceType::Allow]",
        "[AceType::Allow, AceType::Deny]",
    ),
    Mutation(
        "Only inheritable entries reach children",
        "src/model/decide.rs",
        ".filter(|entry| entry.inheritable)",
        "",
    ),
    Mutation(
        "A scope opens nothing above its ceiling",
        "src/model/clearance.rs",
        "self.ceiling >= label.sensitivity && ",
        "",
    ),
    Mutation(
        "An admin needs a scope to read labelled content",
        "src/model/user.rs",
        "Permissions::all_if(self.is_admin()) - Permissions::READ",
        "Permissions::all_if(self.is_admin())",
    ),
    Mutation(
        "A partner admin passes only their own partner's walls",
        "src/model/user.rs",
        "tenant.partner.is_some() && tenant.partner == self.home.partner",
        "true",
    ),
    Mutation(
        "A row that carries a dropped name is hidden",
        "src/model/row.rs",
        "live.map_or(Self::Dropped, Self::Known)",
        "live.map_or(Self::Unknown, Self::Known)",
    ),
    Mutation(
        "Being named under `read` in sharing JSON gives no write",
        "src/model/row.rs",
        "shared(Share::Write)",
        "shared(Share::Read)",
    ),
    Mutation(
        "A transaction's own changes and rollbacks make its cache stale",
        "src/catalog/generation.rs",
        " && !self.slots.iter().any(|slot| slot.is_ours)",
        "",
    ),
    Mutation(
        "A row gets the last row's answer only if it has the same facts",
        "src/protect/remembered.rs",
        "facts.iter().zip(arguments)",
        "facts.iter().zip(arguments).take(1)",
    ),
    Mutation(
        "One id's remembered answer is not its neighbour's",
        "src/catalog/answer_bitmap.rs",
        "(id & (IDS_PER_WORD - 1)) * 2",
        "id & (IDS_PER_WORD - 2)",
    ),
    Mutation(
        "A name that a reader's list lacks is hidden only once the list is complete",
        "src/catalog/listing.rs",
        "self.state.get() == State::Complete",
        "!self.names.borrow().judgements.is_empty()",
    ),
    Mutation(
        "A reader's own entries stand for a document's, denies included",
        "src/catalog/records/content.rs",
        'equals("principal", principal), equals("tenant", tenant)];',
        'equals("principal", principal), equals("tenant", tenant), equals("ace_type", "allow")];',
    ),
    Mutation(
        "An entry or a membership that has expired is as if absent",
        "src/catalog/expiry.rs",
        "end > snapshot::statement_start()",
        "end != snapshot::statement_start()",
    ),
    Mutation(
        "A restriction binds everything below it",
        "src/model/decide.rs",
        "excluded_by: self.excluded_by.or(",
        "excluded_by: None.or(",
    ),
    Mutation(
        "A guest is not a member of the tenant",
        "src/model/user.rs",
        "seat.is_some_and(|seat| !seat.is_guest)",
        "seat.is_some()",
    ),
    Mutation(
        "A link gives `read` and `list` alone",
        "src/model/decide.rs",
        "there.granted_if_capable() & BY_LINK",
        "there.granted_if_capable()",
    ),
    Mutation(
        "A resource that a mirror refused is closed",
        "src/model/decide.rs",
        "resource.refused.then_some(resource.id)",
        "None",
    ),
    Mutation(
        "A deny for the tenant holds for guests",
        "src/model/user.rs",
        "principal == WHOLE_TENANT || ",
        "",
    ),
    Mutation(
        "A guest gets no row that is only the tenant's",
        "src/model/row.rs",
        "who.is_guest()",
        "false",
    ),
    Mutation(
        "A document is not in an unregistered collection",
        "src/model/row.rs",
        "if names_collection()",
        "if !names_collection()",
    ),
    Mutation(
        "An allow keeps the terms that a call leaves out",
        "sql/write/kept_terms.sql",
        "IF held <> '{}' THEN",
        "IF false THEN",
    ),
    Mutation(
        "A loader's move lifts no restriction and no deny",
        "sql/content/move.sql",
        "PERFORM cc.check_loaders_move(target, parent_id);",
        "NULL;",
    ),
    Mutation(
        "A lost name keeps its denies",
        "sql/write/user_names.sql",
        "IF new.former_names IS NULL AND cc.names_of(old) <@ has THEN",
        "IF true THEN",
    ),
    Mutation(
        "Widening needs the right over all that it widens",
        "sql/content/attributes.sql",
        "WHERE cc.widens_restriction(target, NULL);",
        "WHERE false;",
    ),
    Mutation(
        "Adding to a registered document needs reading it",
        "src/model/row.rs",
        "document_decides => Permissions::READ | Permissions::WRITE",
        "document_decides => Permissions::WRITE",
    ),
]


def build_and_compare(copy: Path) -> subprocess.CompletedProcess[str]:
    # With this checkout's PYTHONPATH left out, everything that runs is the copy's.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(command, cwd=copy, env=environment, text=True, capture_output=True, check=False)

    if (build := run("make", "dev", "PROFILE=quick")).returncode:
        sys.exit(f"the build failed:\n{build.stderr}")
    return run("pgrx-config/run", "python", "-m", "reference", "--quick", "--jobs=1", "--shrink=0")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m reference.mutations", description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="of the rules to break; by default, all")
    numbers = parser.parse_args().numbers or range(1, len(MUTATIONS) + 1)
    if not all(1 <= number <= len(MUTATIONS) for number in numbers):
        parser.error(f"the rules are numbered 1 to {len(MUTATIONS)}")

    caught = 0
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "checkout")
        shutil.copytree(CHECKOUT, copy, ignore=shutil.ignore_patterns(".git", "dist", "target"))
        if (unbroken := build_and_compare(copy)).returncode:
            sys.exit(f"the comparison fails with nothing broken:\n{unbroken.stdout[:2000]}{unbroken.stderr}")
        print("With nothing broken, the comparison passes.", flush=True)
        for number in numbers:
            mutation = MUTATIONS[number - 1]
            path = copy / mutation.path
            original = path.read_text()
            path.write_text(mutation.applied_to(original))
            result = build_and_compare(copy)
            path.write_text(original)
            if result.returncode == DISAGREED:
                caught += 1
                evidence = next(line for line in result.stdout.splitlines() if " agrees: " not in line)
            else:
                evidence = result.stderr or "the comparison passed"
            verdict = "caught" if result.returncode == DISAGREED else "MISSED"
            print(f"{number:>2} {verdict}: {mutation.rule}\n   {evidence}", flush=True)
    print(f"{caught} of {len(numbers)} broken rules were caught.")
    return int(caught < len(numbers))


if __name__ == "__main__":
    sys.exit(main())
