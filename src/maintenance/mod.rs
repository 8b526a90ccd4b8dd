//! Keeping protected tables whole and closed under migrations and other tools.

mod permit;
