//! `cc.allows(spec, facts...)`: the check that a policy runs for each row.

use std::rc::Rc;

use pgrx::pg_sys::{NullableDatum, Oid};

use super::remembered::Remembered;
use super::row::{Layout, Row};
use super::row_evaluator::RowEvaluator;
use crate::catalog::key::KeyMap;
use crate::catalog::reader::Reader;
use crate::catalog::version::{self, CacheVersion};
use crate::error::{self, OrRaise};
use crate::identity;
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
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
        if !allowed && check.layout.spec.operation == Operation::Insert {
            // The server would refuse the row too, without saying why.
            error::insert_refused(check.layout.spec, check.reader.is_some());
        }
        check.remembered.put(facts, allowed);
        allowed
    }
}

/// A check at one place in a plan.
pub struct Check {
    layout: Layout,
    /// When the reader was fetched.
    version: CacheVersion,
    reader: Option<Rc<Reader>>,
    remembered: Remembered,
    /// The evaluator of every row, when no tenant is bound.
    only: Option<RowEvaluator>,
    by_tenant: KeyMap<Option<Box<RowEvaluator>>>,
}

impl Check {
    pub fn new(spec: CheckSpec, types: &[Oid]) -> Self {
        Self {
            layout: Layout::new(spec, types),
            version: CacheVersion::default(),
            reader: None,
            remembered: Remembered::Nothing,
            only: None,
            by_tenant: KeyMap::default(),
        }
    }

    /// For a call whose argument at `position` is the spec. The facts follow it.
    #[inline(never)]
    pub fn of_call(call: Call, position: usize) -> Self {
        let spec = call.text(position).filter(|_| call.is_constant(position));
        let types: Vec<_> =
            (position + 1..call.arguments().len()).map(|fact| call.argument_type(fact)).collect();
        Self::new(CheckSpec::read(spec.unwrap_or_else(|| error::bad_check())).or_raise(), &types)
    }

    /// Whether the reader must be fetched again.
    #[inline(always)]
    pub fn is_stale(&self) -> bool {
        !self.version.holds()
    }

    #[inline(never)]
    pub fn ask_as(&mut self, fetch: impl FnOnce() -> Option<Rc<Reader>>) {
        // The old answers go first, so that their memory can be evicted, and an error leaves none behind.
        (self.version, self.reader, self.remembered) = (CacheVersion::default(), None, Remembered::Nothing);
        (self.only, self.by_tenant) = (None, KeyMap::default());
        let version = CacheVersion::now();
        self.reader = fetch().filter(|reader| reader.user.enabled);
        if let Some(reader) = &self.reader {
            self.remembered = Remembered::new(&self.layout, reader);
        }
        self.version = version;
    }

    /// # Safety
    /// The arguments have the types that the check was made with, and the active snapshot is the reader's.
    #[inline(always)]
    pub unsafe fn allows(&mut self, arguments: &[NullableDatum]) -> bool {
        let row = unsafe { Row::new(&self.layout, arguments) };
        if let Some(evaluator) = &self.only {
            return evaluator.allows(row);
        }
        if let Some(evaluator) = row.get(Fact::Tenant).and_then(|tenant| self.by_tenant.get(tenant.key())) {
            return evaluator.as_ref().is_some_and(|evaluator| evaluator.allows(row));
        }
        unsafe { self.allows_in_new_tenant(arguments) }
    }

    #[inline(never)]
    unsafe fn allows_in_new_tenant(&mut self, arguments: &[NullableDatum]) -> bool {
        let (Some(reader), row) = (&self.reader, unsafe { Row::new(&self.layout, arguments) }) else {
            return false;
        };
        if self.layout.spec.has(Flag::Follows) {
            // The rest of the policy asks the parent rows.
            return arguments.iter().all(|reference| !reference.isnull);
        }
        let evaluator = row
            .authorizer(reader)
            .filter(|authorizer| authorizer.who.is_inside())
            .map(|authorizer| RowEvaluator::new(authorizer, row));
        let allowed = evaluator.as_ref().is_some_and(|evaluator| evaluator.allows(row));
        if !self.layout.spec.binds(Fact::Tenant) {
            self.only = evaluator;
        } else if let Some(tenant) = row.get(Fact::Tenant)
            && !self.by_tenant.insert(tenant.key(), evaluator.map(Box::new))
        {
            version::overflowed();
        }
        allowed
    }
}
