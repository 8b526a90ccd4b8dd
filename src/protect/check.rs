//! `cc.allows(shape, facts...)`: the check that a policy runs for each row.

use std::rc::Rc;

use pgrx::pg_sys::{NullableDatum, Oid};

use super::judge::Judge;
use super::remembered::Remembered;
use super::row::{Layout, Row};
use crate::catalog::key::KeyMap;
use crate::catalog::reader::Reader;
use crate::catalog::view::{self, Stamp};
use crate::error::{self, OrRaise};
use crate::identity;
use crate::model::shape::{Fact, Flag, Need, Shape};
use crate::pg::call::{Call, export};

export!(cc_allows, pg_finfo_cc_allows, allows, as_before);

/// Most rows of a scan are answered here.
#[inline(always)]
fn as_before(call: Call) -> Option<bool> {
    unsafe {
        let check = call.earlier_state::<Check>()?;
        check.remembered.get(call.arguments().get(1..)?).filter(|_| !check.is_stale())
    }
}

#[inline(always)]
fn allows(call: Call) -> bool {
    unsafe {
        let check = call.state(|| Check::of_call(call, 0));
        if check.is_stale() {
            check.ask_as(identity::reader);
        }
        let facts = call.arguments().get(1..).unwrap_or_default();
        let allowed = check.allows(facts);
        if !allowed && check.layout.shape.need == Need::Insert {
            // The server would refuse the row too, without saying why.
            error::insert_refused(check.layout.shape, check.reader.is_some());
        }
        check.remembered.put(facts, allowed);
        allowed
    }
}

/// A check at one place in a plan.
pub struct Check {
    layout: Layout,
    /// When the reader was fetched.
    stamp: Stamp,
    reader: Option<Rc<Reader>>,
    remembered: Remembered,
    /// The judge of every row, when no tenant is bound.
    only: Option<Judge>,
    by_tenant: KeyMap<Option<Box<Judge>>>,
}

impl Check {
    pub fn new(shape: Shape, types: &[Oid]) -> Self {
        Self {
            layout: Layout::new(shape, types),
            stamp: Stamp::default(),
            reader: None,
            remembered: Remembered::Nothing,
            only: None,
            by_tenant: KeyMap::default(),
        }
    }

    /// For a call whose argument at `position` is the shape. The facts follow it.
    #[inline(never)]
    pub fn of_call(call: Call, position: usize) -> Self {
        let shape = call.text(position).filter(|_| call.is_constant(position));
        let types: Vec<_> =
            (position + 1..call.arguments().len()).map(|fact| call.argument_type(fact)).collect();
        Self::new(Shape::read(shape.unwrap_or_else(|| error::bad_check())).or_raise(), &types)
    }

    /// Whether the reader must be fetched again.
    #[inline(always)]
    pub fn is_stale(&self) -> bool {
        !self.stamp.holds()
    }

    #[inline(never)]
    pub fn ask_as(&mut self, fetch: impl FnOnce() -> Option<Rc<Reader>>) {
        // The old answers go first, so that their memory can be evicted, and an error leaves none behind.
        (self.stamp, self.reader, self.remembered) = (Stamp::default(), None, Remembered::Nothing);
        (self.only, self.by_tenant) = (None, KeyMap::default());
        let stamp = Stamp::now();
        self.reader = fetch().filter(|reader| reader.user.enabled);
        if let Some(reader) = &self.reader {
            self.remembered = Remembered::new(&self.layout, reader);
        }
        self.stamp = stamp;
    }

    /// # Safety
    /// The arguments have the types that the check was made with, and the active snapshot is the reader's.
    #[inline(always)]
    pub unsafe fn allows(&mut self, arguments: &[NullableDatum]) -> bool {
        let row = unsafe { Row::new(&self.layout, arguments) };
        if let Some(judge) = &self.only {
            return judge.allows(row);
        }
        if let Some(judge) = row.get(Fact::Tenant).and_then(|tenant| self.by_tenant.get(tenant.key())) {
            return judge.as_ref().is_some_and(|judge| judge.allows(row));
        }
        unsafe { self.allows_in_new_tenant(arguments) }
    }

    #[inline(never)]
    unsafe fn allows_in_new_tenant(&mut self, arguments: &[NullableDatum]) -> bool {
        let (Some(reader), row) = (&self.reader, unsafe { Row::new(&self.layout, arguments) }) else {
            return false;
        };
        if self.layout.shape.has(Flag::Follows) {
            // The rest of the policy asks the parent rows.
            return arguments.iter().all(|reference| !reference.isnull);
        }
        let judge = row
            .footing(reader)
            .filter(|footing| footing.who.is_inside())
            .map(|footing| Judge::new(footing, row));
        let allowed = judge.as_ref().is_some_and(|judge| judge.allows(row));
        if !self.layout.shape.binds(Fact::Tenant) {
            self.only = judge;
        } else if let Some(tenant) = row.get(Fact::Tenant)
            && !self.by_tenant.insert(tenant.key(), judge.map(Box::new))
        {
            view::overflowed();
        }
        allowed
    }
}
