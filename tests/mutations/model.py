"""Rules of the access model."""

from mutations.mutation import Mutation

WITH_KEYS = ("tests/reference/test_reference_histories.py::test_the_server_agrees_with_the_model[seed5]",)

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
        "CONTINUE WHEN reason IS NULL;",
        "CONTINUE;",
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
    Mutation(
        "A key that was made through another is revoked with it",
        "sql/write/retire.sql",
        "WHERE k.parent = d.id OFFSET 0",
        "WHERE false OFFSET 0",
        ("tests/identity/test_api_keys.py::test_a_key_made_through_a_personal_key_ends_with_it",),
    ),
]
