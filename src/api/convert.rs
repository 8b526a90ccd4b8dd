//! The function behind `cc_from_scim` and the other converters.

use crate::convert::{self, Failure, Format, Options};
use crate::error::{self, OrRaise};
use crate::model::keyword::Keyword;
use crate::model::{id, json};
use crate::pg::call::{Call, Returned, export};
use crate::pg::value::Value;

export!(convert_pages_wrapper, pg_finfo_convert_pages_wrapper, convert_pages);

/// `cc.convert_pages(format, pages, subject, complete, source, as_of, tenant, extra, stale_after)`.
/// `subject` is the target of a SCIM PATCH, and for content the collection.
/// `extra` is the one further argument that a format may have.
fn convert_pages(call: Call<'_>) -> Returned<'_> {
    let [format, pages, subject, source, as_of, tenant, extra, stale_after] = [0, 1, 2, 4, 5, 6, 7, 8]
        .map(|position| call.argument(position).map(|_| call.required_text(position)));
    let format = Format::parse(format.unwrap_or_else(|| error::null_argument("format"))).or_raise();
    let pages = pages.unwrap_or_else(|| error::null_argument("pages"));
    let complete =
        call.argument(3).and_then(Value::boolean).unwrap_or_else(|| error::null_argument("complete"));
    let mut options = Options {
        complete,
        source,
        as_of,
        tenant,
        domain_sid: extra,
        domain: extra,
        id_prefix: extra,
        stale_after,
        ..Options::default()
    };
    match (format, subject) {
        (_, target) if format.is_directory() => options.target = target,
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
    let text = json::write(&document);
    drop(document);
    Returned::jsonb(text)
}
