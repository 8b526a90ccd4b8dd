"""The rules that the views show, each with its writers."""

from reference.company.drive import OWNER, is_root
from reference.company.ledger import DRIVE, NOBODY, Rule, kind_of
from reference.company.office import Office

RESOURCES = "(SELECT resource_type || ':' || id AS reference, writers AS listers FROM cc_resources) r"
VIEWS = f"""
    SELECT 'listed', 'user:' || id, '', writers FROM cc_users
    UNION ALL SELECT 'disabled', 'user:' || id, '', disabled_by FROM cc_users
    UNION ALL SELECT 'name', 'user:' || user_id, alias, writers FROM cc_aliases
    UNION ALL SELECT 'listed', 'group:' || id, '', writers FROM cc_groups
    UNION ALL SELECT 'member', container, member, writers FROM cc_members
    UNION ALL SELECT 'listed', reference, '', listers FROM {RESOURCES}
    UNION ALL SELECT 'link', 'document:' || document, 'collection:' || collection, writers FROM cc_links
    UNION ALL SELECT 'only', resource, '', writers FROM cc_restrictions
    UNION ALL SELECT ace_type, reference, concat_ws(':', principal_type, principal_id), writers
    FROM {RESOURCES}, cc_acl(reference) WHERE inherited_from IS NULL AND permissions & 1 = 1"""


def compare(office: Office) -> None:
    """Each writer's rules are there, as that writer's. None is there that its writer has taken back."""
    ledger, present = office.ledger, office.ledger.present()

    def is_shown(rule: Rule) -> bool:
        """A rule waits unseen for what it names. An email is no alias."""
        is_named = rule.kind != "only" and kind_of(rule.value) in ("user", "group")
        named = [*ledger.upward(rule.subject), *[rule.value] * is_named]
        is_hidden = (
            rule.value == OWNER
            or rule.kind in ("guest", "alone", "held", "doubted", "closed")
            or is_root(rule.subject)
        )
        is_email = rule.kind == "name" and kind_of(rule.value) == "email"
        return not (is_hidden or is_email) and set(named) <= present

    def stated(store: dict[str, set[Rule]]) -> set[tuple[str, Rule]]:
        return {
            (writer, rule._replace(value="") if rule.kind == "only" else rule)
            for writer, rules in store.items()
            for rule in rules
            if writer != NOBODY and is_shown(rule)
        }

    rows = office.db.operator.sql(VIEWS)
    in_doubt = {Rule("doubted", *row[1:3]) for row in rows if row[0] == "member" and "doubt" in row[3]}
    lifted = {rule for rule in ledger.rules() if rule.kind == "doubted" and rule.value in present} - in_doubt
    assert not lifted, f"undone: {sorted(lifted)}"

    shown = {
        (writer, rule)
        for *fields, writers in rows
        for writer in writers
        if writer not in ("unknown", "doubt") and is_shown(rule := Rule(*fields))
        # Nobody reads a folder.
        if (writer, rule.kind, kind_of(rule.subject)) != (DRIVE, "allow", "collection")
    }
    sure = stated(ledger.sure)
    assert not sure - shown, f"undone: {sorted(sure - shown)}"
    # A group that a deny keeps from being pruned keeps all that it had.
    kept = {rule.subject for rule in ledger.rules() | ledger.doubts() if rule.kind == "closed"}
    left = {pair for pair in shown - sure - stated(ledger.unsure) if not kept & set(pair[1][1:])}
    assert not left, f"taken back, and still there: {sorted(left)}"
    office.counts["rules found with their writers"] += len(sure)
