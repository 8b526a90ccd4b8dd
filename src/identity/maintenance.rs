//! Whether an operator is asking for maintenance, in place of any user.

use super::caller;
use crate::catalog::view::View;
use crate::pg::role;
use crate::settings;

/// The role that issued the statement counts too, or an operator's `SECURITY DEFINER` function would serve anyone.
fn is_operator() -> bool {
    [caller::role(), role::outer()].into_iter().all(|role| role::is_member(role, c"cc_operator"))
}

pub fn has_identity() -> bool {
    super::is_sealed() || super::current(&View::current()).is_some()
}

/// Whether the setting is on, for someone who may use it.
pub fn is_on() -> bool {
    settings::maintenance().is_some() && is_operator() && !has_identity()
}
