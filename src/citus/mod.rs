//! Protected tables whose rows lie on the workers of a Citus cluster. docs/architecture.md gives the design.
//!
//! On a server without Citus no hook is installed, and each question here is answered by one flag.

pub mod coordinator;
pub mod ddl;
mod envelope;
mod loads;
mod origin;
pub mod shipment;
pub mod sockets;
pub mod ticket;

use crate::pg::spi::{self, Argument};
use crate::pg::{self, hooks};

pub fn install_hooks() {
    if pg::citus::is_loaded() {
        hooks::on_executor_run(coordinator::before_statement);
        pg::commands::on_command(coordinator::before_command);
        pg::citus::planning::keep_writes_planned(coordinator::checks_writes);
        pg::citus::planning::keep_from_statistics(ticket::is_in);
        pg::citus::on_any_change(ddl::note_change);
        pg::commit::on_commit(ddl::check_distributions);
        hooks::on_subtransaction_abort(|_| coordinator::doubt_ticket());
        hooks::on_transaction_end(|| {
            coordinator::forget();
            shipment::forget();
            ticket::forget();
            // On a worker, the next transaction's ticket may bring an identity.
            pg::plan_marks::replan();
            envelope::forget();
            origin::forget();
        });
    }
}

fn with_extensions_rights(sql: &str, arguments: &[Argument<'_>]) -> Option<String> {
    pg::extension::with_its_rights(|| {
        spi::run(sql, arguments, false, |value| value.text().map(str::to_owned))
    })
}
