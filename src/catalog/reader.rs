//! One request's answers, under one state of the catalog.

use std::rc::Rc;

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::answer_bitmap::AnswerBitmap;
use super::authorizer::Authorizer;
use super::content::Content;
use super::directory::Directory;
use super::listing::Listing;
use super::memory::Memo;
use super::records;
use super::tokens::Verified;
use super::tokens::groups::Groups;
use super::view::View;
use crate::codes::PageMap;
use crate::model::Id;
use crate::model::acl::PrincipalType;
use crate::model::check_spec::{CheckSpec, Fact};
use crate::model::request::{AccessGroups, RequestContext};
use crate::model::user::{Principal, User};
use crate::pg::array::Packed;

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

/// Fewer answers are not worth keeping.
pub const FEWEST_ANSWERS: usize = 4;

#[derive(Default)]
pub struct Answers {
    /// Arrays for index scans, by check, fact and element type.
    pub candidates: Memo<(CheckSpec, Fact, Oid), Rc<Packed>>,
    /// Shared by the checks of one spec whose only fact is an integer.
    pub by_integer: Memo<CheckSpec, Rc<AnswerBitmap>>,
    /// What a vector index has learnt, under the index's token and the check's text.
    pub sifted: Memo<(u64, String), Rc<Sifted>>,
}

impl Answers {
    pub fn count(&self) -> usize {
        let mut count = 0;
        self.by_integer.each(|bitmap| count += bitmap.count());
        self.sifted.each(|sifted| count += sifted.by_number.count());
        count
    }
}

#[derive(Default)]
pub struct Sifted {
    /// By the numbers that the index gives to facts.
    pub by_number: AnswerBitmap,
    pub pages: PageMap,
}

pub struct Reader {
    pub directory: Rc<Directory>,
    pub content: Rc<Content>,
    pub user: Rc<User>,
    pub request: Rc<RequestContext>,
    /// When the request's key or token expires.
    pub expires: Option<i64>,
    pub has_token: bool,
    /// The planner's estimates, by table, check and the table's size.
    pub shares: Memo<(Oid, CheckSpec, u32), f64>,
    pub answers: Answers,
    /// Whether loading it takes more than the cached directory.
    is_dear: bool,
    authorizers: Memo<Id, Option<Rc<Authorizer>>>,
}

impl Reader {
    pub fn load(view: &View, request: &Request) -> Option<Self> {
        let token = request.token.as_ref();
        let mut user = view.directory.user(request.user)?;
        if let Some(token) = token.filter(|token| token.has_groups()) {
            let Groups { stated, doubted } = Groups::of(token, &view.directory, user.home.id);
            user = view.directory.user_in(user.id, &stated, &doubted)?;
        }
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
            has_token: token.is_some(),
            shares: Memo::default(),
            answers: Answers::default(),
            is_dear: request.external.is_some() || token.is_some(),
            authorizers: Memo::default(),
        })
    }

    /// Whether it has learnt so little that loading it again costs no more than keeping it.
    pub fn knows_little(&self) -> bool {
        let mut knows_little =
            !self.is_dear && self.shares.is_empty() && self.answers.count() < FEWEST_ANSWERS;
        self.authorizers
            .each(|authorizer| knows_little &= authorizer.as_deref().is_none_or(Authorizer::knows_little));
        knows_little && self.answers.candidates.is_empty()
    }

    /// With the lists of each tenant. It holds nothing of the caches.
    pub fn into_answers(self) -> (Rc<User>, Answers, Vec<(Id, Listing)>) {
        let listings = self.authorizers.into_entries().flat_map(|(tenant, authorizer)| {
            let listings =
                authorizer.and_then(Rc::into_inner).into_iter().flat_map(Authorizer::into_listings);
            listings.map(move |listing| (tenant, listing))
        });
        (self.user, self.answers, listings.collect())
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
            let tenant = self.directory.tenant(tenant)?;
            let who = Principal::new(self.user.clone(), self.request.clone(), tenant, links.collect());
            Some(Rc::new(Authorizer::new(who, self.directory.clone(), self.content.clone())))
        })
    }

    /// The authorizers in every tenant whose wall the user passes.
    pub fn authorizers(&self) -> Vec<Rc<Authorizer>> {
        self.directory.walls(&self.user).into_iter().filter_map(|tenant| self.authorizer(tenant)).collect()
    }
}
