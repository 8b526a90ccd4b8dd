//! The model's rules, each on the smallest world that shows it. tests/ repeats them through a server.

use std::rc::Rc;

use super::acl::{AceType, DefaultAccess, Entry, Reason, Reasons};
use super::check_spec::CheckSpec;
use super::clearance::{Label, Scope, Sensitivity};
use super::decide::{Lineage, Resource, decide};
use super::manifest::{self, Options};
use super::permissions::Permissions;
use super::roles::Role;
use super::sharing::{Share, Sharing};
use super::user::{Principal, Tenant, User};
use super::writer::Writer;

const ANA: i64 = 1;

fn ana(role: Role, scopes: Vec<Scope>) -> Principal {
    let home = Rc::new(Tenant { id: 0, name: "default".into(), partner: None, changed_roles: vec![] });
    let principals = [(ANA, ANA)].into_iter().collect();
    let user = User {
        id: ANA,
        name: "ana".into(),
        home: home.clone(),
        role,
        is_guest: false,
        admissions: vec![],
        enabled: true,
        refused: false,
        denying_only: Default::default(),
        shadowed: Default::default(),
        principals,
        scopes,
        custom_roles: vec![],
    };
    Principal::new(Rc::new(user), Rc::default(), home, Default::default())
}

fn folder(id: i64, entries: &[(AceType, Permissions)]) -> Resource {
    let entry = |&(ace_type, permissions)| Entry {
        principal: ANA,
        ace_type,
        permissions,
        inheritable: true,
        writer: Writer::HAND,
    };
    Resource { id, inherits: true, entries: entries.iter().map(entry).collect(), ..Resource::default() }
}

fn granted(who: &Principal, parent: &Resource, child: &Resource) -> Permissions {
    decide(who, &Lineage::<()>::default().through(who, parent), child).granted()
}

#[test]
fn the_nearer_entry_wins_and_a_deny_wins_a_tie() {
    let who = ana(Role::TenantViewer, vec![]);
    let (allow, deny) = ((AceType::Allow, Permissions::VIEWER), (AceType::Deny, Permissions::READ));
    assert_eq!(
        granted(&who, &folder(1, &[deny]), &folder(2, &[allow])),
        Permissions::READ | Permissions::LIST
    );
    assert_eq!(granted(&who, &folder(1, &[allow]), &folder(2, &[deny])), Permissions::LIST);
    assert_eq!(granted(&who, &folder(1, &[allow, deny]), &folder(2, &[])), Permissions::LIST);
}

#[test]
fn a_decision_names_its_line() {
    let who = ana(Role::TenantViewer, vec![]);
    let above =
        Lineage::<Reasons>::default().through(&who, &folder(7, &[(AceType::Deny, Permissions::READ)]));
    let rulings = decide(&who, &above, &folder(8, &[])).rulings;
    assert_eq!(rulings.line(Permissions::READ), Reason::Entry { resource: 7, principal: ANA });
    assert_eq!(rulings.line(Permissions::LIST), Reason::Silence);
}

#[test]
fn broken_inheritance_stops_default_access() {
    let who = ana(Role::TenantViewer, vec![]);
    let open = Resource { default_access: Some(DefaultAccess::Tenant), ..folder(1, &[]) };
    assert!(granted(&who, &open, &folder(2, &[])).contains(Permissions::READ));
    assert!(granted(&who, &open, &Resource { inherits: false, ..folder(2, &[]) }).is_empty());
}

#[test]
fn scopes_do_not_lend_ceilings_even_to_an_admin() {
    let scope = |id, ceiling| Scope { id, compartments: [id].into(), ceiling };
    let who =
        ana(Role::TenantAdmin, vec![scope(10, Sensitivity::Public), scope(11, Sensitivity::Restricted)]);
    let labelled = |compartment| Resource {
        label: Some(Label { compartment, sensitivity: Sensitivity::Internal }),
        ..folder(1, &[])
    };
    assert_eq!(granted(&who, &labelled(10), &folder(2, &[])), Permissions::all() - Permissions::READ);
    assert_eq!(granted(&who, &labelled(11), &folder(2, &[])), Permissions::all());
}

#[test]
fn only_named_masks_lose_ingest_on_a_document() {
    let read = |text| Permissions::read(text, true).map(|mask| mask.bits()).ok();
    assert_eq!([" Editor ", "59", "ingest", "read, LIST"].map(read), [Some(51), Some(59), Some(8), Some(17)]);
    assert_eq!(["0", "256", "", "read,", "-1"].map(read), [None; 5]);
}

#[test]
fn sharing_reads_numbers_as_text_and_refuses_other_shapes() {
    let share = |text| Sharing::read(Some(text)).map(|value| value.share(true, |_, name| name == "42")).ok();
    assert_eq!(share(r#"{"write": {"user_ids": [42]}}"#), Some(Share::Write));
    assert_eq!(["null", "{}"].map(share), [Some(Share::Read), Some(Share::Nothing)]);
    let malformed =
        ["[]", "[null, null]", r#"{"read": []}"#, r#"{"raed": {}}"#, r#"{"write": {"tenant": true}}"#, ""];
    assert_eq!(malformed.map(share), [None; 6]);
}

#[test]
fn a_manifest_error_gives_its_path() {
    let text = "\u{feff}{\"users\": [{\"id\": 1}, {\"id\": \"b\", \"role\": \"boss\"}]}";
    let path = manifest::read(text, Options { tenant: "default", mirror: false, prune: false })
        .err()
        .map(|malformed| malformed.path);
    assert_eq!(path.as_deref(), Some("$.users[1].role"));
}

#[test]
fn a_shape_survives_its_text() {
    let text = "insert document tenant owner kind graph was_forced";
    assert_eq!(CheckSpec::read(text).map(|spec| spec.to_string()), Ok(text.to_owned()));
    assert!(CheckSpec::read("read everything").is_err());
}
