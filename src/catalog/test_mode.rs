//! The switch for applications' test suites, which only a superuser can turn on.

use crate::pg::heap::Table;
use crate::pg::statement;

pub fn is_on() -> bool {
    statement::has_rows(Table::private(c"test_mode").oid())
}
