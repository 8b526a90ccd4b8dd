//! The way into every function that `cc.publish` makes public.
//!
//! It refuses NULL for an argument that needs a value, notes the calling role, and calls the function of the same
//! name in schema `cc`, which runs with the extension's rights and which nobody may call directly.

use crate::identity::caller;
use crate::pg::call::Call;
use crate::pg::extension;
use crate::pg::forward::{Callee, export_forwarding};
use crate::pg::function::Function;
use crate::{error, maintenance};

export_forwarding!(cc_gateway, pg_finfo_cc_gateway, enter, caller::leave);

struct Target {
    callee: Callee,
    changes_tables: bool,
    /// For each argument that cannot be NULL, its position and name.
    required: Vec<(usize, String)>,
}

fn enter(call: Call<'_, Target>) -> &Callee {
    extension::require_current();
    let target = call.state(|| Target::of(call));
    if let Some((_, name)) = target.required.iter().find(|(position, _)| call.argument(*position).is_none()) {
        error::null_argument(name);
    }
    call.expect_copies();
    caller::enter();
    if target.changes_tables {
        caller::see_latest();
    }
    &target.callee
}

impl Target {
    fn of(call: Call<'_, Self>) -> Self {
        let (public, name) = (call.function(), call.function().name());
        let private = Function::private(&name, &public.signature().0);
        let private = private.unwrap_or_else(|| error::damaged_catalog(&format!("cc.{name}() is missing")));
        let required =
            public.parameters().into_iter().enumerate().filter(|(_, parameter)| !parameter.defaults_to_null);
        Self {
            callee: call.callee(private),
            changes_tables: maintenance::changes_tables(&name),
            required: required.map(|(position, parameter)| (position, parameter.name)).collect(),
        }
    }
}
