//! What the coordinator tells the workers before a statement: who is asking, and which permissions they must have.

use std::cell::RefCell;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::envelope::{self, Subject};
use super::origin::Origin;
use super::shipment::{self, Versions};
use crate::catalog::reader::Request;
use crate::catalog::version::CacheVersion;
use crate::error;
use crate::pg::{self, citus, role};
use crate::settings::TICKET;

/// How the coordinator begins the statement that brings a ticket. It passes on no user's text that has this.
pub const STATEMENT: &str = "SET LOCAL cc.ticket =                                ";

/// Whether a text has that statement anywhere.
pub fn is_in(text: &[u8]) -> bool {
    text.windows(STATEMENT.len()).any(|some| some == STATEMENT.as_bytes())
}

/// A ticket starts with this if plans leave policies out while it holds.
pub const LIFTS: u8 = b'!';

/// On whose behalf a statement runs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Bearer {
    /// An end user, or none that a call has named.
    User(Option<Request>),
    /// A reader who is said to have no user.
    Anonymous,
    /// An operator, with the reason for maintenance.
    Maintenance(String),
    /// The extension, on all the rows of a role's tables: see `caller::as_owner`.
    Owner { role: String, may_change_facts: bool },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Ticket {
    pub bearer: Bearer,
    pub versions: Versions,
}

impl Ticket {
    fn lifts_policies(&self) -> bool {
        !matches!(self.bearer, Bearer::User(_) | Bearer::Anonymous)
    }

    pub fn seal(&self) -> String {
        let sealed = envelope::seal(Subject::Ticket, self);
        if self.lifts_policies() { format!("{}{sealed}", LIFTS as char) } else { sealed }
    }

    fn open(text: &str) -> (Origin, Self) {
        let marked = text.strip_prefix(LIFTS as char);
        if !envelope::is_set_up() {
            error::worker_is_behind();
        }
        envelope::open::<Self>(Subject::Ticket, marked.unwrap_or(text))
            .filter(|(_, ticket)| ticket.lifts_policies() == marked.is_some())
            .unwrap_or_else(|| {
                error::bad_ticket("The coordinator did not issue it for this connection and transaction.")
            })
    }
}

struct Presented {
    text: String,
    origin: Origin,
    ticket: Ticket,
    request: Option<Rc<Request>>,
    /// The last snapshot that had the ticket's versions.
    current_under: RefCell<CacheVersion>,
}

thread_local! {
    static PRESENTED: RefCell<Option<Rc<Presented>>> = const { RefCell::new(None) };
}

pub fn forget() {
    PRESENTED.take();
}

/// Whether this connection has been sent a ticket, valid or not. A parallel worker leaves that to its leader.
#[inline]
pub fn is_presented() -> bool {
    TICKET.first_byte().is_some() && !pg::is_parallel_worker()
}

fn presented() -> Rc<Presented> {
    let text = TICKET.get();
    let presented =
        PRESENTED.with_borrow(Clone::clone).filter(|known| known.text == text).unwrap_or_else(|| {
            let (origin, ticket) = Ticket::open(&text);
            // The setting takes a value from no other statement: see `coordinator::before_command`.
            origin.admit(true);
            let request =
                if let Bearer::User(request) = &ticket.bearer { request.clone().map(Rc::new) } else { None };
            let presented =
                Rc::new(Presented { text, origin, ticket, request, current_under: RefCell::default() });
            PRESENTED.set(Some(presented.clone()));
            presented
        });
    presented.origin.require_open();
    presented
}

/// Opens the ticket, if one is presented.
pub fn admit() {
    if is_presented() {
        presented();
    }
}

/// The identity in the ticket that is presented. It is an error if the active snapshot lacks any change of permissions
/// that the coordinator's had.
pub fn request() -> Option<Rc<Request>> {
    let presented = presented();
    let request = presented.request.clone()?;
    if !presented.current_under.borrow().holds() {
        if !shipment::has_arrived(&presented.ticket.versions) {
            error::worker_is_behind();
        }
        presented.current_under.replace(CacheVersion::now());
    }
    Some(request)
}

pub fn is_anonymous() -> bool {
    is_presented() && presented().ticket.bearer == Bearer::Anonymous
}

/// The bearer of a ticket under which policies are lifted.
#[inline]
fn privileged() -> Option<Bearer> {
    (TICKET.first_byte() == Some(LIFTS) && is_presented()).then(|| presented().ticket.bearer.clone())
}

pub fn maintenance() -> Option<String> {
    if let Bearer::Maintenance(reason) = privileged()? { Some(reason) } else { None }
}

/// Whether the statement is the extension's own, run as the current role; and if so, whether it may change bound facts.
pub fn as_owner() -> Option<bool> {
    let Bearer::Owner { role, may_change_facts } = privileged()? else { return None };
    (role == role::name(role::current())).then_some(may_change_facts)
}

/// Whether this is a worker, or a connection that Citus opened. There only a ticket says who is asking.
pub fn is_required() -> bool {
    citus::is_loaded() && (citus::opened_for().is_some() || citus::is_worker())
}
