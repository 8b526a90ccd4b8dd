//! Protected tables whose rows lie on the workers of a Citus cluster. docs/architecture.md gives the design.
//!
//! On a server without Citus no hook is installed, and each question here is answered by one flag.

pub mod coordinator;
pub mod ddl;
mod envelope;
mod origin;
pub mod shipment;
pub mod sockets;
pub mod ticket;

use crate::pg::heap::Table;
use crate::pg::spi::{self, Argument};
use crate::pg::{self, hooks, role};

pub fn install_hooks() {
    if pg::citus::is_loaded() {
        hooks::on_executor_run(coordinator::before_statement);
        pg::commands::on_command(coordinator::before_command);
        hooks::on_subtransaction_abort(|_| coordinator::doubt_ticket());
        hooks::on_transaction_end(|| {
            coordinator::forget();
            shipment::forget();
            ticket::forget();
            envelope::forget();
            origin::forget();
        });
    }
}

fn with_extensions_rights(sql: &str, arguments: &[Argument<'_>]) -> Option<String> {
    let run = || spi::run(sql, arguments, false, |value| value.text().map(str::to_owned));
    let (owner, path) = (Table::private(c"shipment").class().relowner, "pg_catalog, pg_temp".to_owned());
    role::run_as(owner, 0, || pg::with_settings(&[(c"search_path", path)], run))
}
