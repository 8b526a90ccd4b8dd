//! The JSON of `cc_apply` and `cc_set_acl`, as rows for the write path.

use pgrx::prelude::*;

use crate::error;
use crate::model::json::Malformed;
use crate::model::manifest::{self, Options};
use crate::pg::call::{Call, Returned, export};
use crate::pg::{allocator, rows};

fn read<T>(what: &str, text: &str, read: impl FnOnce(&str) -> Result<T, Malformed>) -> T {
    if text.len() > manifest::MAX_BYTES {
        error::past_limit(
            format!("the {what} is larger than {} MB", manifest::MAX_BYTES >> 20),
            "Split it, and apply the parts in one transaction.",
        );
    }
    allocator::expect(text.len());
    let hint = "It must be one JSON value, with no comments or code fence round it. cc_export() shows the form of \
                a document, and of the ACLs in it. What another system returns goes through a converter first, such \
                as cc_from_drive().";
    read(text).unwrap_or_else(|malformed| error::malformed_json(what, &malformed, hint))
}

#[pg_extern(sql = false)]
fn read_acl(entries: &str) -> String {
    read("ACL", entries, manifest::read_acl)
}

#[pg_extern(sql = false)]
fn read_manifest(
    document: &str,
    tenant: &str,
    mirror: bool,
    prune: bool,
) -> TableIterator<'static, (name!(step, &'static str), name!(tenant, Option<String>), name!(rows, String))> {
    let batches = read("document", document, |text| manifest::read(text, Options { tenant, mirror, prune }));
    TableIterator::new(batches.into_iter().map(|batch| (batch.step, batch.tenant, batch.rows)))
}

export!(cc_rows_from, pg_finfo_cc_rows_from, rows_from);

/// `cc.rows_from(batch, witness)`: a batch's rows, as an array of the witness's type.
fn rows_from(call: Call<'_>) -> Returned<'_> {
    rows::from_json(call.memory(), call.argument_type(1), call.required_text(0))
}
