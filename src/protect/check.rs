//! `cc.allows(spec, facts...)`: the check that a policy runs for each row.

use std::cell::RefCell;
use std::rc::Rc;

use super::remembered::Remembered;
use super::row::{Layout, Row};
use super::row_evaluator::RowEvaluator;
use crate::catalog::key::KeyMap;
use crate::catalog::reader::Reader;
use crate::catalog::version::{self, CacheVersion};
use crate::error::{self, OrRaise};
use crate::identity;
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::model::keyword::Keyword;
use crate::model::row::RowGate;
use crate::pg::call::{Call, export};
use crate::pg::value::{Type, Values};

export!(cc_allows, pg_finfo_cc_allows, allows, as_before);

/// Most rows of a scan are answered here.
#[inline(always)]
fn as_before(check: &RefCell<Check>, arguments: Values<'_>) -> Option<bool> {
    let check = check.try_borrow().ok()?;
    check.remembered.get(arguments.skip(1)).filter(|_| !check.is_stale())
}

#[inline(always)]
fn allows(call: Call<'_, RefCell<Check>>) -> bool {
    call.state(|| Check::of_call(call, 0).into()).borrow_mut().answer(call.arguments().skip(1))
}

/// A check at one place in a plan.
pub struct Check {
    layout: Layout,
    types: Box<[Type]>,
    /// When the reader was fetched.
    version: CacheVersion,
    reader: Option<Rc<Reader>>,
    remembered: Remembered,
    /// The evaluator of every row, when no tenant is bound.
    only: Option<RowEvaluator>,
    by_tenant: KeyMap<Option<Box<RowEvaluator>>>,
}

impl Check {
    pub fn new(spec: CheckSpec, types: &[Type]) -> Self {
        Self {
            layout: Layout::new(spec, types),
            types: types.into(),
            version: CacheVersion::default(),
            reader: None,
            remembered: Remembered::Nothing,
            only: None,
            by_tenant: KeyMap::default(),
        }
    }

    /// For a call whose argument at `position` is the spec. The facts follow it.
    #[inline(never)]
    pub fn of_call<S>(call: Call<'_, S>, position: usize) -> Self {
        let spec = call.text(position).filter(|_| call.is_constant(position));
        let types = call.arguments().skip(position + 1).types();
        Self::new(CheckSpec::read(spec.unwrap_or_else(|| error::bad_check())).or_raise(), types)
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
            self.remembered = Remembered::new(self.layout.spec, &self.types, reader);
        }
        self.version = version;
    }

    /// The answer for the current identity.
    #[inline(always)]
    pub fn answer(&mut self, facts: Values<'_>) -> bool {
        if self.is_stale() {
            self.ask_as(identity::reader);
        }
        let allowed = self.allows(facts);
        if !allowed && self.layout.spec.operation == Operation::Insert {
            // The server would refuse the row too, without saying why.
            let mut gates = RowGate::WORDS.iter().map(|(_, gate)| *gate);
            error::insert_refused(self.layout.spec, gates.find(|gate| !self.passes(*gate, facts)));
        }
        self.remembered.put(facts, allowed);
        allowed
    }

    /// The answer for the reader last fetched, whose snapshot must still be the active one.
    #[inline(always)]
    pub fn allows(&mut self, arguments: Values<'_>) -> bool {
        let row = Row::new(&self.layout, arguments);
        if let Some(evaluator) = &self.only {
            return evaluator.allows(row);
        }
        if let Some(evaluator) = row.get(Fact::Tenant).and_then(|tenant| self.by_tenant.get(tenant.key())) {
            return evaluator.as_ref().is_some_and(|evaluator| evaluator.allows(row));
        }
        self.allows_in_new_tenant(arguments)
    }

    /// One part of [`Self::allows`], for the reader last fetched.
    pub fn passes(&self, gate: RowGate, arguments: Values<'_>) -> bool {
        let (Some(reader), spec) = (&self.reader, self.layout.spec) else { return false };
        match gate {
            RowGate::Identity => true,
            RowGate::Key => {
                matches!(spec.operation, Operation::Read | Operation::List) || !reader.request.read_only
            }
            RowGate::References => {
                !spec.has(Flag::Follows)
                    || arguments
                        .iter()
                        .take(spec.references(self.types.len()))
                        .all(|reference| reference.is_some())
            }
            _ if spec.has(Flag::Follows) => true,
            _ => {
                let row = Row::new(&self.layout, arguments);
                Self::evaluator(reader, row).is_some_and(|evaluator| evaluator.passes(gate, row))
            }
        }
    }

    fn evaluator(reader: &Reader, row: Row<'_>) -> Option<RowEvaluator> {
        let authorizer = row.authorizer(reader).filter(|authorizer| authorizer.who.is_inside())?;
        Some(RowEvaluator::new(authorizer, row))
    }

    #[inline(never)]
    fn allows_in_new_tenant(&mut self, arguments: Values<'_>) -> bool {
        let (Some(reader), row) = (&self.reader, Row::new(&self.layout, arguments)) else {
            return false;
        };
        if self.layout.spec.has(Flag::Follows) {
            // The rest of the policy asks the parent rows.
            return self.passes(RowGate::Key, arguments) && self.passes(RowGate::References, arguments);
        }
        let evaluator = Self::evaluator(reader, row);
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
