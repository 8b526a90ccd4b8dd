//! Protected tables whose rows lie on the workers of a Citus cluster. docs/architecture.md gives the design.
//!
//! On a server without Citus no hook is installed, and each question here is answered by one flag.

pub mod coordinator;
pub mod ddl;
pub mod envelope;
pub mod shipment;
pub mod ticket;

use crate::pg::{self, hooks};

pub fn install_hooks() {
    if pg::citus::is_loaded() {
        hooks::on_executor_run(coordinator::before_statement);
        pg::citus::on_utility(coordinator::before_utility);
        hooks::on_subtransaction_abort(|_| coordinator::doubt_ticket());
        hooks::on_transaction_end(|| {
            coordinator::forget();
            shipment::forget();
            ticket::forget();
            envelope::forget();
        });
    }
}
