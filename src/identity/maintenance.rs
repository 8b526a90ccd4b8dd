//! Whether a loader is asking for maintenance, in place of any user.

use super::caller;
use crate::catalog::view::View;
use crate::citus::ticket;
use crate::pg::role;
use crate::settings;

/// Operators are loaders too. The role that issued the statement counts as well as the caller, or a loader's
/// `SECURITY DEFINER` function would serve anyone.
pub fn is_loader() -> bool {
    let is_loader = |role| role::is_member(role, c"cc_loader") || role::is_member(role, c"cc_operator");
    [caller::role(), role::outer()].into_iter().all(is_loader)
}

pub fn has_identity() -> bool {
    super::is_sealed() || super::is_anonymous() || super::current(&View::current()).is_some()
}

/// The reason for maintenance, which may not be allowed.
pub fn reason() -> Option<String> {
    settings::maintenance().or_else(ticket::maintenance)
}

/// Whether the setting is on, for someone who may use it. On a Citus worker, the coordinator has decided that.
pub fn is_on() -> bool {
    if ticket::is_presented() {
        return ticket::maintenance().is_some();
    }
    settings::maintenance().is_some() && is_loader() && !has_identity()
}
