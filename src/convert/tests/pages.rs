use serde_json::json;

use super::*;
use crate::convert::{Failure, timestamp};

#[test]
fn a_last_page_prunes_only_on_the_callers_word() {
    let last = json!({"files": [{"id": "b", "permissions": []}]});
    let alone = run(Format::Drive, &last, PAGE);
    assert_eq!((&alone["incomplete"], notes(&alone)), (&json!(true), 0));
    assert!(may_prune(Format::Drive, &last));
}

#[test]
fn the_pages_can_contradict_the_caller() {
    let (first, last) = (json!({"files": [], "nextPageToken": "t"}), json!({"files": []}));
    assert!(may_prune(Format::Drive, &json!([first, last])));
    for pages in [
        json!([last, first]),
        json!([]),
        json!([{"files": [], "incompleteSearch": true}, last]),
        json!([first, {"error": {"code": 500}}, last]),
        json!({"files": [{"name": "no id"}]}),
        json!({"changes": []}),
        json!({"files": [{"id": "a", "permissions": {"permissions": [], "nextPageToken": "t"}}]}),
    ] {
        assert!(!may_prune(Format::Drive, &pages), "{pages}");
    }
    assert!(may_prune(Format::Graph, &json!({"value": [], "@odata.deltaLink": "x"})));
    assert!(!may_prune(Format::Graph, &json!({"value": [], "@odata.nextLink": "x"})));
}

#[test]
fn pages_may_follow_one_another_after_a_byte_order_mark() {
    let text = "\u{feff}{\"files\": [{\"id\": \"a\"}]}\r\n[{\"id\": 7.0}]\n";
    let document = serde_json::to_value(convert(Format::Drive, text, PAGE).unwrap()).unwrap();
    assert_eq!(element(&document, "documents", "a")["uid"], "a");
    assert_eq!(element(&document, "documents", "7")["uid"], "7");
}

#[test]
fn input_with_no_readable_page_is_an_error() {
    for text in ["", "{", "{}", "null", "[1]", r#"{"error": {"code": 401}}"#, r#"{"value": []}"#] {
        assert!(matches!(convert(Format::Drive, text, WHOLE), Err(Failure::Pages(_))), "{text}");
    }
}

#[test]
fn a_parent_that_is_not_listed_is_moved_only_by_a_whole_listing() {
    let page = json!({"id": "a", "parents": ["f"], "permissions": []});
    let stub = json!({"id": "f", "partial": true, "inherit_from_parent": false});
    assert_eq!(element(&run(Format::Drive, &page, PAGE), "collections", "f"), &stub);
    assert_eq!(element(&run(Format::Drive, &page, WHOLE), "collections", "f")["parent"], "root");
}

#[test]
fn a_document_always_names_its_source_and_no_pages_are_no_sync() {
    let header = |format, pages, source| {
        let document = run(format, &pages, Options { source, ..PAGE });
        json!([document["source"], document["source_assumed"], document["unread"]])
    };
    assert_eq!(header(Format::Drive, json!({"changes": []}), None), json!(["root", true, null]));
    assert_eq!(header(Format::Graph, json!([]), Some("hr")), json!(["hr", false, true]));
    assert_eq!(header(Format::Scim, json!({"totalResults": 0}), None), json!(["scim", true, null]));
}

#[test]
fn only_real_times_are_valid() {
    for (time, written) in [
        ("2024-02-29T23:59:59Z", "2024-02-29T23:59:59.0+00:00"),
        ("2030-01-01t00:00:00.1234567+05:30", "2030-01-01T00:00:00.1234567+05:30"),
        ("2030-01-01 00:00:00-0330", "2030-01-01T00:00:00.0-03:30"),
        ("2030-01-01 00:00:00+01", "2030-01-01T00:00:00.0+01:00"),
    ] {
        assert_eq!(timestamp::normalize(time).unwrap(), written);
    }
    for time in ["2023-02-29T00:00:00Z", "2030-01-01", "2030-01-01T00:00:00", "2030-01-01T24:00:00Z", "never"]
    {
        assert_eq!(timestamp::normalize(time), None);
    }
}
