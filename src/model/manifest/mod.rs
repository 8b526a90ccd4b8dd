//! The JSON that `cc_apply` and `cc_set_acl` accept, checked as far as it can be without a catalog.
//!
//! A manifest is cut into batches: the rows of one step and one tenant, as JSON that SQL reads into its row types.

mod elements;
mod feed;
mod names;
mod values;

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use self::elements::{Element, Entry, Gone, Mentions, Note};
pub use self::feed::Outdated;
use self::values::{Member, Timestamp};
use super::json::{self, Malformed, Name, Object, Part};
use super::keyword::quoted;
use crate::pg::may_stop;

/// The longest manifest, in bytes.
pub const MAX_BYTES: usize = 256 << 20;

/// Documents do not name one another, so they can be written a part at a time, in bounded memory.
const DOCUMENTS_PER_BATCH: usize = 25_000;

type Section<'a> = Option<Vec<Part<'a>>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest<'a> {
    #[serde(rename = "version")]
    _version: Option<Version>,
    tenant: Option<Name>,
    within: Option<Name>,
    allow_uncovered: Option<bool>,
    mirror: Option<bool>,
    incomplete: Option<bool>,
    source: Option<Name>,
    as_of: Option<Timestamp>,
    stale_after: Option<Name>,
    source_assumed: Option<bool>,
    pushed: Option<bool>,
    unread: Option<bool>,
    adopt: Option<bool>,
    global_uids: Option<bool>,
    flattened: Option<bool>,
    reusable_ids: Option<bool>,
    notes: Option<Vec<Object<Note>>>,
    #[serde(borrow)]
    tenants: Section<'a>,
    kinds: Section<'a>,
    sources: Section<'a>,
    compartments: Section<'a>,
    users: Section<'a>,
    admissions: Section<'a>,
    groups: Section<'a>,
    units: Section<'a>,
    scopes: Section<'a>,
    roles: Section<'a>,
    collections: Section<'a>,
    documents: Section<'a>,
    external_users: Section<'a>,
    dropped: Section<'a>,
    removed: Section<'a>,
}

#[derive(Deserialize)]
#[serde(try_from = "u32")]
struct Version;

impl TryFrom<u32> for Version {
    type Error = &'static str;

    fn try_from(version: u32) -> Result<Self, Self::Error> {
        if version == 1 { Ok(Self) } else { Err("this release reads version 1") }
    }
}

pub struct Batch {
    pub step: &'static str,
    pub tenant: Option<String>,
    pub rows: String,
}

/// The arguments of `cc_apply`.
#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub tenant: &'a str,
    pub mirror: bool,
    pub prune: bool,
}

/// The entries that `cc_set_acl` is given, as rows.
pub fn read_acl(text: &str) -> Result<String, Malformed> {
    Ok(json::write(&json::read::<Vec<Object<Entry<serde::de::IgnoredAny>>>>(text)?))
}

/// What tells the elements of a section apart: their tenant, their id and, for an external user, their integration.
type Identifier = (String, Name, Option<Name>);

/// The batches of a manifest, in the order in which they are applied. The first is its header.
pub fn read(text: &str, options: Options<'_>) -> Result<Vec<Batch>, Malformed> {
    use elements::*;
    let Object(manifest): Object<Manifest<'_>> = json::read(text)?;
    if manifest.source.is_none()
        && (manifest.as_of.is_some() || manifest.stale_after.is_some() || manifest.adopt.is_some())
    {
        return Err(Malformed::new("$.source", "as_of, stale_after and adopt need a source"));
    }
    let options = Options {
        tenant: manifest.tenant.as_ref().map_or(options.tenant, |name| &name.0),
        mirror: options.mirror || manifest.mirror == Some(true),
        prune: options.prune && manifest.incomplete != Some(true),
    };
    let mut reader = Reader { options, steps: Vec::new(), kinds: Vec::new(), mentions: BTreeMap::new() };
    reader.section::<Tenant>("tenants", "tenant", &manifest.tenants)?;
    reader.section::<Kind>("kinds", "kind", &manifest.kinds)?;
    reader.section::<Source>("sources", "source", &manifest.sources)?;
    reader.section::<Compartment>("compartments", "compartment", &manifest.compartments)?;
    reader.section::<User>("users", "user", &manifest.users)?;
    reader.section::<Admission>("admissions", "admission", &manifest.admissions)?;
    reader.section::<Group>("containers", "group", &manifest.groups)?;
    reader.section::<Unit>("containers", "unit", &manifest.units)?;
    reader.section::<Scope>("containers", "scope", &manifest.scopes)?;
    reader.section::<CustomRole>("containers", "role", &manifest.roles)?;
    reader.section::<Collection>("collections", "collection", &manifest.collections)?;
    reader.section::<Document>("documents", "document", &manifest.documents)?;
    reader.section::<ExternalUser>("external_users", "external_user", &manifest.external_users)?;
    reader.gone("dropped", &manifest.dropped)?;
    reader.gone("removed", &manifest.removed)?;

    let listed = reader.steps.iter().filter(|(step, _)| *step != "kinds");
    let mut tenants: BTreeSet<&str> = listed.flat_map(|(_, rows)| rows.keys().map(String::as_str)).collect();
    if manifest.tenant.is_some() || tenants.is_empty() {
        tenants.insert(options.tenant);
    }
    let header = json!({
        "tenant": options.tenant, "tenants": tenants, "kinds": reader.kinds, "within": manifest.within,
        "mirror": options.mirror, "prune": options.prune, "removes": manifest.removed.is_some(), "allow_uncovered": manifest.allow_uncovered,
        "source": manifest.source, "as_of": manifest.as_of, "stale_after": manifest.stale_after,
        "source_assumed": manifest.source_assumed, "pushed": manifest.pushed == Some(true),
        "unread": manifest.unread == Some(true), "adopt": manifest.adopt == Some(true),
        "global_uids": manifest.global_uids == Some(true), "flattened": manifest.flattened == Some(true),
        "reusable_ids": manifest.reusable_ids == Some(true),
        "notes": manifest.notes, "mentions": reader.mentions,
    });
    let mut batches = vec![Batch { step: "header", tenant: None, rows: json::write(&header) }];
    for (step, by_tenant) in reader.steps {
        for (tenant, rows) in by_tenant {
            let parts = rows.chunks(if step == "documents" { DOCUMENTS_PER_BATCH } else { usize::MAX });
            let batch = |part| Batch { step, tenant: Some(tenant.clone()), rows: array(part) };
            batches.extend(parts.map(batch));
        }
    }
    Ok(batches)
}

fn array(rows: &[String]) -> String {
    let mut array = String::from("[");
    for (position, row) in rows.iter().enumerate() {
        may_stop();
        array.extend([if position == 0 { "" } else { "," }, row]);
    }
    array + "]"
}

/// What every row has besides its element's fields.
#[derive(Serialize)]
struct Row<'a, T> {
    place: &'a str,
    kind: &'a str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    cleared: Vec<&'static str>,
    #[serde(flatten)]
    element: T,
}

/// As much as can be read of an element that cannot be applied: enough to close what it stands for.
#[derive(Default, Serialize)]
struct Refused {
    id: Option<Name>,
    #[serde(skip)]
    tenant: Option<Name>,
    parent: Option<Name>,
    refused: Option<String>,
    add_members: Option<Vec<Member>>,
    /// These two only where they take access away.
    enabled: Option<bool>,
    guest: Option<bool>,
    writers: Option<values::Writers>,
}

impl Refused {
    fn salvage(raw: &RawValue) -> Self {
        let fields: FxHashMap<String, Part<'_>> = serde_json::from_str(raw.get()).unwrap_or_default();
        let name = |field| Name::deserialize(fields.get(field)?.0).ok();
        let reason = fields.get("refused").and_then(|reason| String::deserialize(reason.0).ok());
        let members = fields.get("members").and_then(|members| Vec::<Part<'_>>::deserialize(members.0).ok());
        let flag = |field| bool::deserialize(fields.get(field)?.0).ok();
        Self {
            enabled: flag("enabled").filter(|enabled| !enabled),
            guest: flag("guest").filter(|guest| *guest),
            writers: fields.get("writers").and_then(|writers| Deserialize::deserialize(writers.0).ok()),
            id: name("id"),
            tenant: name("tenant"),
            parent: ["collection", "parent", "integration"].into_iter().find_map(name),
            add_members: members
                .map(|all| all.into_iter().filter_map(|Part(raw)| Member::deserialize(raw).ok()).collect()),
            refused: reason.map(|reason| json::one_line(&reason)),
        }
    }
}

struct Reader<'a> {
    options: Options<'a>,
    /// Each step's rows, by tenant.
    steps: Vec<(&'static str, BTreeMap<String, Vec<String>>)>,
    /// The kinds whose sections are present, which bounds pruning.
    kinds: Vec<&'static str>,
    /// By tenant and reference, where a directory entry is first named. Pruning must not take those.
    mentions: BTreeMap<String, BTreeMap<String, String>>,
}

impl Reader<'_> {
    fn rows(&mut self, step: &'static str, tenant: &str) -> &mut Vec<String> {
        if self.steps.last().is_none_or(|(last, _)| *last != step) {
            self.steps.push((step, BTreeMap::new()));
        }
        let last = self.steps.len() - 1;
        #[expect(clippy::indexing_slicing, reason = "the list cannot be empty")]
        self.steps[last].1.entry(tenant.to_owned()).or_default()
    }

    /// The row that refuses an element, or for anything but a mirror the error.
    fn refuse(&self, kind: &str, element: Refused, fault: Malformed) -> Result<String, Malformed> {
        if !self.options.mirror {
            return Err(fault);
        }
        let element = Refused { refused: Some(fault.problem), ..element };
        Ok(json::write(&Row { place: &fault.path, kind, cleared: Vec::new(), element }))
    }

    fn section<'a, T: Element + Mentions + Deserialize<'a>>(
        &mut self,
        step: &'static str,
        kind: &'static str,
        section: &Section<'a>,
    ) -> Result<(), Malformed> {
        self.kinds.extend(section.as_ref().map(|_| kind));
        let mut seen = FxHashMap::<Identifier, (&RawValue, String, usize)>::default();
        for (position, Part(raw)) in section.iter().flatten().enumerate() {
            may_stop();
            let place = format!("$.{kind}s[{position}]");
            let (id, tenant, mut row) = match json::read_part::<Object<T>>(raw, &place) {
                Ok(Object(element)) if matches!(kind, "tenant" | "kind") && element.tenant().is_some() => {
                    let fault = Malformed::new(&format!("{place}.tenant"), "unknown field `tenant`");
                    (None, None, self.refuse(kind, Refused::salvage(raw), fault)?)
                }
                Ok(Object(element)) => (
                    Some(element.id().clone()),
                    element.tenant().cloned(),
                    self.accept(kind, &place, &element),
                ),
                Err(fault) => {
                    let element = Refused::salvage(raw);
                    let fault =
                        element.refused.as_ref().map_or(fault, |reason| Malformed::new(&place, reason));
                    (element.id.clone(), element.tenant.clone(), self.refuse(kind, element, fault)?)
                }
            };
            let tenant = if kind == "tenant" { id.clone() } else { tenant };
            let tenant = tenant.as_ref().map_or(self.options.tenant, |name| &name.0).to_owned();
            let Some(id) = id else {
                self.rows(step, &tenant).push(row);
                continue;
            };
            let integration = (kind == "external_user").then(|| Refused::salvage(raw).parent).flatten();
            let key = (if kind == "user" { String::new() } else { tenant.clone() }, id, integration);
            match seen.get(&key) {
                None => {
                    let rows = self.rows(step, &tenant);
                    rows.push(row);
                    seen.insert(key, (raw, tenant, rows.len() - 1));
                }
                // Pages of a listing can overlap.
                Some((first, ..)) if self.options.mirror && first.get() == raw.get() => {}
                Some((_, tenant, index)) => {
                    let fault =
                        Malformed::new(&place, &format!("{kind} {} is listed twice", quoted(&key.1.0)));
                    row = self.refuse(kind, Refused::salvage(raw), fault)?;
                    self.rows(step, tenant).splice(*index..=*index, [row]);
                }
            }
        }
        Ok(())
    }

    fn accept<T: Element + Mentions>(&mut self, kind: &str, place: &str, element: &T) -> String {
        if self.options.prune && !self.options.mirror {
            let tenant = element.tenant().map_or(self.options.tenant, |name| &name.0);
            for (kind, name) in element.mentions() {
                may_stop();
                let mentions = self.mentions.entry(tenant.to_owned()).or_default();
                mentions.entry(format!("{kind}:{}", name.0)).or_insert_with(|| place.to_owned());
            }
        }
        let mut cleared = element.cleared();
        // Only a mirror can take a label away.
        cleared.retain(|field| self.options.mirror || *field != "compartment");
        json::write(&Row { place, kind, cleared, element })
    }

    fn gone(&mut self, step: &'static str, section: &Section<'_>) -> Result<(), Malformed> {
        for (position, Part(raw)) in section.iter().flatten().enumerate() {
            may_stop();
            let place = format!("$.{step}[{position}]");
            let (tenant, row) = match json::read_part::<Object<Gone>>(raw, &place) {
                Ok(Object(Gone { reference, tenant, barred })) => {
                    let row: Value = json!({
                        "place": place, "kind": reference.kind, "id": reference.name, "barred": barred
                    });
                    (tenant, row.to_string())
                }
                Err(fault) => (None, self.refuse(step, Refused::default(), fault)?),
            };
            self.rows(step, tenant.as_ref().map_or(self.options.tenant, |name| &name.0)).push(row);
        }
        Ok(())
    }
}
