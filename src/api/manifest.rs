//! Turns the JSON of `cc_apply` and `cc_set_acl` into rows of `cc.item`, for SQL to work on as sets.

use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Datum};

use crate::catalog::directory::fold_case;
use crate::error;
use crate::model::json::{self, Name, Object, Word};
use crate::model::keyword::Keyword;
use crate::model::manifest::{self, Ace, Features, Manifest, Patch, Reference, Section};
use crate::model::roles::Capabilities;
use crate::pg::call::{Call, export};
use crate::pg::rows::Rows;

export!(cc_read_manifest, pg_finfo_cc_read_manifest, read_manifest);
export!(cc_read_acl, pg_finfo_cc_read_acl, read_acl);

/// One row of `cc.item`, whose definition says what each field holds for each kind.
#[derive(Clone, Default)]
struct Item<'a> {
    kind: &'a str,
    position: i32,
    part: Option<(&'a str, i32)>,
    tenant: Option<&'a str>,
    name: Option<&'a str>,
    /// The optional fields that the JSON gave, even as null.
    given: Vec<&'a str>,
    parent: Option<&'a str>,
    owner: Option<&'a str>,
    target_kind: Option<&'a str>,
    target: Option<&'a str>,
    word: Option<&'a str>,
    sensitivity: Option<&'a str>,
    email: Option<&'a str>,
    subject: Option<&'a str>,
    flag: Option<bool>,
    bits: Option<i32>,
    names: Option<Vec<&'a str>>,
}

impl<'a> Item<'a> {
    /// Notes whether a field was given, and returns its value.
    fn take<T>(&mut self, field: &'a str, patch: &'a Patch<T>) -> Option<&'a T> {
        self.given.extend(patch.as_ref().map(|_| field));
        patch.as_ref()?.as_ref()
    }

    /// A row for one element of a list inside this item.
    fn part(&self, list: &'a str, position: usize) -> Self {
        let Self { kind, tenant, name, .. } = *self;
        Self {
            kind,
            position: self.position,
            part: Some((list, position as i32)),
            tenant,
            name,
            ..Self::default()
        }
    }

    fn write(self, rows: &Rows) {
        rows.push(|| {
            vec![
                self.kind.into_datum(),
                self.position.into_datum(),
                self.part.map(|(list, _)| list).into_datum(),
                self.part.map(|(_, position)| position).into_datum(),
                self.tenant.into_datum(),
                self.name.into_datum(),
                Some(self.given).filter(|given| !given.is_empty()).into_datum(),
                self.parent.into_datum(),
                self.owner.into_datum(),
                self.target_kind.into_datum(),
                self.target.into_datum(),
                self.word.into_datum(),
                self.sensitivity.into_datum(),
                self.email.into_datum(),
                self.subject.into_datum(),
                self.flag.into_datum(),
                self.bits.into_datum(),
                self.names.into_datum(),
            ]
        });
    }

    fn write_members(&mut self, rows: &Rows, members: &'a Option<Vec<Reference>>) {
        self.given.extend(members.as_ref().map(|_| "members"));
        for (position, member) in members.iter().flatten().enumerate() {
            let name =
                if member.kind == "email" { fold_case(&member.name.0) } else { member.name.0.to_string() };
            Item { target_kind: Some(&member.kind), target: Some(&name), ..self.part("members", position) }
                .write(rows);
        }
    }

    fn write_features(&mut self, rows: &Rows, features: &'a Option<Features>) {
        self.given.extend(features.as_ref().map(|_| "features"));
        for (position, (key, level)) in features.iter().flat_map(|features| &features.0).enumerate() {
            Item { target: Some(key), word: Some(level.word()), ..self.part("features", position) }
                .write(rows);
        }
    }

    fn write_acl(&mut self, rows: &Rows, acl: &'a Section<Ace>) {
        self.given.extend(acl.as_ref().map(|_| "acl"));
        for (position, Object(ace)) in acl.iter().flatten().enumerate() {
            let mask = if self.kind == "document" {
                ace.permissions.on_document
            } else {
                ace.permissions.on_collection
            };
            Item {
                target_kind: Some(ace.principal_type.0.word()),
                target: text(&ace.principal_id),
                word: Some(ace.ace_type.0.word()),
                flag: Some(ace.inherit_to_children.unwrap_or(true)),
                bits: Some(mask.bits().into()),
                ..self.part("acl", position)
            }
            .write(rows);
        }
    }
}

fn text<'a>(name: impl Into<Option<&'a Name>>) -> Option<&'a str> {
    name.into().map(|name| &*name.0)
}

fn texts(names: &[Name]) -> Vec<&str> {
    names.iter().map(|name| &*name.0).collect()
}

fn word<'a, K: Keyword>(word: impl Into<Option<&'a Word<K>>>) -> Option<&'static str> {
    word.into().map(|word| word.0.word())
}

fn read<'a, T: serde::Deserialize<'a>>(call: &'a Call, what: &str) -> T {
    let source = call.text(0).unwrap_or_default();
    if source.len() > manifest::MAX_BYTES {
        error::past_limit(
            format!("the {what} is larger than 256 MB"),
            "Split it, and apply the parts in one transaction.",
        );
    }
    let hint = "It must be one JSON value, with no comments or code fence round it. cc_export() shows the form of \
                a document, and of the ACLs in it.";
    json::read(source).unwrap_or_else(|malformed| error::malformed_json(what, &malformed, hint))
}

/// `cc.read_acl(entries, resource kind)`
fn read_acl(call: Call) -> Datum {
    let (entries, rows) = (Some(read(&call, "ACL")), Rows::of(call));
    Item { kind: call.text(1).unwrap_or_default(), ..Item::default() }.write_acl(&rows, &entries);
    pg_sys::Datum::null()
}

/// `cc.read_manifest(document, default tenant)`
fn read_manifest(call: Call) -> Datum {
    let (Object::<Manifest>(manifest), rows) = (read(&call, "document"), &Rows::of(call));
    let default_tenant = text(&manifest.tenant).or(call.text(1));
    let (parent, flag) = (text(&manifest.within), manifest.allow_uncovered);
    Item {
        kind: "header",
        tenant: default_tenant,
        name: text(&manifest.tenant),
        parent,
        flag,
        ..Item::default()
    }
    .write(rows);

    // Writes a row that says that the section is present, then one for each element, as `$fill` completes it.
    macro_rules! section {
        ($section:ident, $kind:literal, |$element:ident, $item:ident| $fill:expr) => {
            if let Some(elements) = &manifest.$section {
                Item { kind: "section", name: Some($kind), ..Item::default() }.write(rows);
                for (position, Object($element)) in elements.iter().enumerate() {
                    let mut $item = Item { kind: $kind, position: position as i32, ..Item::default() };
                    $fill;
                    $item.write(rows);
                }
            }
        };
    }
    macro_rules! named {
        ($element:ident, $item:ident) => {
            ($item.name, $item.tenant) = (text(&$element.id), text(&$element.tenant).or(default_tenant))
        };
    }
    macro_rules! resource {
        ($element:ident, $item:ident) => {
            named!($element, $item);
            $item.owner = text($item.take("owner", &$element.owner));
            ($item.target, $item.sensitivity) = (text(&$element.compartment), word(&$element.sensitivity));
            ($item.names, $item.flag) =
                ($element.access_groups.as_deref().map(texts), $element.inherit_from_parent);
            $item.write_acl(rows, &$element.acl);
        };
    }

    section!(tenants, "tenant", |tenant, item| {
        (item.name, item.tenant) = (text(&tenant.id), text(&tenant.id));
        item.target = text(item.take("partner", &tenant.partner));
        item.write_features(rows, &tenant.features);
    });
    section!(kinds, "kind", |kind, item| {
        (item.name, item.word, item.target) =
            (text(&kind.id), text(&kind.create_needs), text(&kind.publish_needs));
    });
    section!(compartments, "compartment", |compartment, item| named!(compartment, item));
    section!(users, "user", |user, item| {
        named!(user, item);
        (item.word, item.flag) = (word(&user.role), user.enabled);
        (item.email, item.subject) =
            (text(item.take("email", &user.email)), text(item.take("subject", &user.subject)));
    });
    section!(groups, "group", |group, item| {
        named!(group, item);
        item.write_members(rows, &group.members);
        item.write_features(rows, &group.features);
    });
    section!(units, "unit", |unit, item| {
        named!(unit, item);
        item.parent = text(item.take("parent", &unit.parent));
        item.write_members(rows, &unit.members);
    });
    section!(scopes, "scope", |scope, item| {
        named!(scope, item);
        (item.names, item.sensitivity) = (Some(texts(&scope.compartments)), word(&scope.max_sensitivity));
        item.write_members(rows, &scope.members);
    });
    section!(roles, "role", |role, item| {
        named!(role, item);
        item.bits = Some(
            role.capabilities.iter().map(|capability| capability.0).collect::<Capabilities>().bits().into(),
        );
        item.write_members(rows, &role.members);
    });
    section!(collections, "collection", |collection, item| {
        resource!(collection, item);
        item.parent = text(item.take("parent", &collection.parent));
        item.word = word(item.take("default_access", &collection.default_access));
    });
    section!(documents, "document", |document, item| {
        resource!(document, item);
        item.parent = text(&document.collection);
    });
    section!(external_users, "external_user", |person, item| {
        named!(person, item);
        (item.parent, item.names) = (text(&person.integration), Some(texts(&person.groups)));
    });
    section!(dropped, "dropped", |dropped, item| {
        (item.name, item.tenant) = (text(&dropped.reference.name), text(&dropped.tenant).or(default_tenant));
        item.target_kind = Some(&dropped.reference.kind);
    });
    Datum::null()
}
