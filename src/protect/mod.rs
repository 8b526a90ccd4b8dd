//! Bindings, the policies made from them, and the check that those policies run for each row.

pub mod binding;
pub mod binding_sql;
pub mod check;
pub mod facts;
pub mod guard;
pub mod index_keys;
mod new_keys;
mod parent_shards;
pub mod reads;
mod remembered;
pub mod roots;
mod row;
mod row_audit;
mod row_evaluator;
pub mod whole_row;

// The link symbols by which the extension's functions are known in a plan.
pub const ALLOWS: &str = "cc_allows";
pub const CAN_READ: &str = "cc_can_read";
pub const CAN_WRITE: &str = "cc_can_write";
pub const FOLLOWS: &str = "cc_follows";
pub const ROW_ALLOWS: &str = "cc_row_allows";
pub const GROUP_KEYS: &str = "cc_group_keys";
pub const SHARING_KEYS: &str = "cc_sharing_keys";
