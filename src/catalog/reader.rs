//! One request's answers, under one state of the catalog.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::answer_bitmap::AnswerBitmap;
use super::classes::Class;
use super::content::{Content, NameIndex};
use super::directory::Directory;
use super::key::{Key, KeyMap};
use super::memory::Memo;
use super::records::{self, EntityKind};
use super::tokens::Verified;
use super::version;
use super::view::View;
use crate::model::Id;
use crate::model::acl::{PrincipalType, ReasonSink, Reasons};
use crate::model::check_spec::{CheckSpec, Fact};
use crate::model::decide::{self, Decision, Lineage, Resource};
use crate::model::permissions::Permissions;
use crate::model::request::{AccessGroups, RequestContext};
use crate::model::user::{Principal, User};

/// Who asks, and what they bring.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Request {
    pub user: Id,
    pub key: Option<Id>,
    pub token: Option<Verified>,
    pub access_groups: Vec<String>,
    /// An integration, and a person's id in it.
    pub external: Option<(Id, String)>,
    /// The one tenant that the request may reach.
    pub tenant: Option<Id>,
}

impl Request {
    /// A question about a user, which brings no access groups.
    pub fn about(user: Id) -> Rc<Self> {
        Rc::new(Self { user, ..Self::default() })
    }
}

pub struct Reader {
    pub directory: Rc<Directory>,
    pub content: Rc<Content>,
    pub user: Rc<User>,
    pub request: Rc<RequestContext>,
    /// When the request's key or token expires.
    pub expires: Option<i64>,
    /// The planner's estimates, by table, check and the table's size.
    pub shares: Memo<(Oid, CheckSpec, u32), f64>,
    /// Array images for index scans, by check, fact and element type.
    pub candidates: Memo<(CheckSpec, Fact, Oid), Rc<[u8]>>,
    /// Shared by the checks of one spec whose only fact is an integer.
    pub answers: Memo<CheckSpec, Rc<AnswerBitmap>>,
    authorizers: Memo<Id, Option<Rc<Authorizer>>>,
}

impl Reader {
    pub fn load(view: &View, request: &Request) -> Option<Self> {
        let token = request.token.as_ref();
        let user = view.directory.user_in(request.user, token.map_or(&[], |token| &token.groups))?;
        if token.is_some_and(|token| user.role.crosses_tenants() || !view.directory.tokens.trusts(token)) {
            return None;
        }
        let key = match request.key {
            Some(id) => Some(
                view.directory.api_key(id).filter(|key| !(key.is_service && user.role.crosses_tenants()))?,
            ),
            None => None,
        };
        // A key or a token reaches only its own tenant, unless its user crosses tenants by role.
        let keys_tenant =
            ((key.is_some() || token.is_some()) && !user.role.crosses_tenants()).then_some(user.home.id);
        let mut context = RequestContext {
            brings: request.access_groups.iter().map(|group| group.as_bytes().into()).collect(),
            confined: None,
            tenant: keys_tenant.or(request.tenant),
            read_only: key.is_some_and(|key| key.read_only),
        };
        if let Some((integration, person)) = &request.external {
            let synchronised = records::external_groups(*integration, person);
            let groups = synchronised.iter().map(|group| [b"group-", &**group].concat().into());
            let groups: AccessGroups =
                groups.chain([[b"user-", person.as_bytes()].concat().into()]).collect();
            if view.directory.confines_external_groups() {
                context.confined = Some((*integration, groups));
            } else {
                context.brings.extend(groups);
            }
        }
        Some(Self {
            directory: view.directory.clone(),
            content: view.content.clone(),
            user,
            request: Rc::new(context),
            expires: key.and_then(|key| key.expires).or(token.map(|token| token.expires)),
            shares: Memo::default(),
            candidates: Memo::default(),
            answers: Memo::default(),
            authorizers: Memo::default(),
        })
    }

    /// `None` if the tenant is gone.
    pub fn authorizer(&self, tenant: Id) -> Option<Rc<Authorizer>> {
        self.authorizers.get(&tenant, || {
            let links = self.request.access_groups().filter_map(|group| {
                Some((
                    self.directory.implicit_id(tenant, PrincipalType::AccessGroup, group)?,
                    self.request.meets(group),
                ))
            });
            Some(Rc::new(Authorizer {
                who: Principal::new(
                    self.user.clone(),
                    self.request.clone(),
                    self.directory.tenant(tenant)?,
                    links.collect(),
                ),
                name_index: self.content.name_index(tenant),
                directory: self.directory.clone(),
                content: self.content.clone(),
                lineages: RefCell::default(),
                verdicts: RefCell::default(),
                compartments: RefCell::default(),
            }))
        })
    }

    /// The authorizers in every tenant whose wall the user passes.
    pub fn authorizers(&self) -> Vec<Rc<Authorizer>> {
        self.directory.walls(&self.user).into_iter().filter_map(|tenant| self.authorizer(tenant)).collect()
    }
}

/// The verdict on each class decided so far. It starts sparse, so that a read of one row pays for one row.
#[derive(Default)]
struct Verdicts {
    few: FxHashMap<Class, Permissions>,
    many: Vec<Option<Permissions>>,
}

/// One request's answers in one tenant.
pub struct Authorizer {
    pub who: Principal,
    pub name_index: Rc<NameIndex>,
    pub directory: Rc<Directory>,
    pub content: Rc<Content>,
    lineages: RefCell<FxHashMap<Id, Lineage>>,
    verdicts: RefCell<Verdicts>,
    compartments: RefCell<KeyMap<Option<Id>>>,
}

impl Authorizer {
    pub fn decide(&self, resource: &Resource) -> Decision<'_> {
        self.decide_under(&self.lineage(resource.parent), resource)
    }

    fn decide_under<R: ReasonSink>(&self, home: &Lineage<R>, resource: &Resource) -> Decision<'_, R> {
        let mut decision = decide::decide(&self.who, home, resource);
        for collection in self.content.linked(&resource.also_in) {
            decision.link(collection, &decide::decide(&self.who, &self.lineage(Some(collection)), resource));
        }
        decision
    }

    /// The same decision, with the line behind each bit.
    pub fn explain(&self, resource: &Resource) -> Decision<'_, Reasons> {
        let above: Vec<_> = self.content.above(resource.parent).collect();
        let lineage =
            above.iter().rfold(Lineage::default(), |lineage, next| lineage.through(&self.who, next));
        self.decide_under(&lineage, resource)
    }

    /// What a collection hands down.
    fn lineage(&self, collection: Option<Id>) -> Lineage {
        let mut lineages = self.lineages.borrow_mut();
        let known = |id: Option<Id>| id.map_or(Some(Lineage::default()), |id| lineages.get(&id).copied());
        let (mut pending, mut found, mut above) =
            (Vec::new(), known(collection), self.content.above(collection));
        while found.is_none()
            && let Some(collection) = above.next()
        {
            found = known(collection.parent);
            pending.push(collection);
        }
        let mut lineage = found.unwrap_or_default();
        for collection in pending.iter().rev() {
            lineage = lineage.through(&self.who, collection);
            if super::memory::has_room_in(&lineages) {
                lineages.insert(collection.id, lineage);
            } else {
                version::overflowed();
            }
        }
        lineage
    }

    /// [`Decision::granted_if_capable`] for a class.
    #[inline(always)]
    pub fn verdict(&self, class: Class) -> Permissions {
        let known = self.verdicts.borrow().many.get(class as usize).copied().flatten();
        known.unwrap_or_else(|| self.reach_verdict(class))
    }

    #[inline(never)]
    fn reach_verdict(&self, class: Class) -> Permissions {
        let mut verdicts = self.verdicts.borrow_mut();
        if let Some(verdict) = verdicts.few.get(&class) {
            return *verdict;
        }
        let verdict = self.decide(&self.content.rules(class)).granted_if_capable();
        if class as usize >= verdicts.many.len() + 64 * (verdicts.few.len() + 1) {
            verdicts.few.insert(class, verdict);
            return verdict;
        }
        verdicts.few = FxHashMap::default();
        let position = class as usize;
        if verdicts.many.len() <= position {
            verdicts.many.resize(position + 1, None);
        }
        if let Some(slot) = verdicts.many.get_mut(position) {
            *slot = Some(verdict);
        }
        verdict
    }

    #[inline]
    pub fn compartment(&self, key: Key<'_>) -> Option<Id> {
        let known = self.compartments.borrow().get(key).copied();
        known.unwrap_or_else(|| {
            let id = self.directory.entity_id(self.who.tenant.id, EntityKind::Compartment, &key.text());
            if !self.compartments.borrow_mut().insert(key, id) {
                version::overflowed();
            }
            id
        })
    }
}
