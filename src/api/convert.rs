//! The function behind `cc_from_scim` and the other converters.

use pgrx::JsonB;
use pgrx::prelude::*;

use crate::convert::{self, Failure, Format, Options};
use crate::error::{self, OrRaise};
use crate::model::id;
use crate::model::keyword::Keyword;

/// `subject` is the target of a SCIM PATCH, and for any other format the collection.
#[pg_extern(sql = false)]
#[expect(clippy::too_many_arguments, reason = "they are those of the SQL function")]
fn convert_pages(
    format: Option<&str>,
    pages: Option<&str>,
    subject: Option<&str>,
    complete: Option<bool>,
    source: Option<&str>,
    as_of: Option<&str>,
    tenant: Option<&str>,
    domain_sid: Option<&str>,
) -> JsonB {
    let format = Format::parse(format.unwrap_or_else(|| error::null_argument("format"))).or_raise();
    let pages = pages.unwrap_or_else(|| error::null_argument("pages"));
    let complete = complete.unwrap_or_else(|| error::null_argument("complete"));
    let mut options = Options { complete, source, as_of, tenant, domain_sid, ..Options::default() };
    match (format, subject) {
        (Format::Scim, target) => options.target = target,
        (_, None) => error::null_argument("collection"),
        (_, Some(collection)) => {
            id::check(collection).unwrap_or_else(|bad| error::bad_id("collection", bad));
            options.collection = collection;
        }
    }
    let document = convert::convert(format, pages, options).unwrap_or_else(|failure| match failure {
        Failure::Pages(malformed) => error::malformed_json(
            "pages",
            &malformed,
            "Pass the body of a response from the source, or an array of them.",
        ),
        Failure::Argument(invalid) => Err(invalid).or_raise(),
        Failure::TooLarge(problem) => error::past_limit(problem, "Convert and apply fewer items at a time."),
    });
    JsonB(
        serde_json::to_value(document).unwrap_or_else(|_| error::internal("a document could not be written")),
    )
}
