use serde_json::json;

use super::*;

fn lists(users: &Value) -> Value {
    json!({"operation": "read", "restrictions": {"user": users, "group": {"results": [], "start": 0, "limit": 100, "size": 0}}})
}

fn page(restrictions: &Value) -> Value {
    json!({"id": "1", "spaceId": "9", "parentId": null, "restrictions": restrictions})
}

fn collection(content: &Value) -> Value {
    element(&run(Format::Confluence, content, PAGE), "collections", "1").clone()
}

#[test]
fn a_read_restriction_is_found_in_every_form_of_answer() {
    let read = lists(&json!({"results": [{"accountId": "a"}]}));
    let update = json!({"operation": "update", "restrictions": {"user": {"results": [{"accountId": "b"}]}, "group": {"results": []}}});
    let by_operation = json!({"read": read, "update": update});
    for form in [
        &read,
        &json!([read]),
        &by_operation,
        &json!({"restrictions": by_operation}),
        &json!({"results": [update, read]}),
    ] {
        assert_eq!(collection(&page(form))["restricted_to"], json!(["alias:a"]), "{form}");
    }
    assert!(collection(&page(&update))["refused"].is_string());
    assert_eq!(collection(&page(&lists(&json!({"results": []})))).get("restricted_to"), Some(&Value::Null));
}

#[test]
fn a_page_is_refused_unless_its_restriction_and_its_place_are_known() {
    let open = lists(&json!({"results": []}));
    for content in [
        page(&Value::Null),
        page(&json!({"read": {"_expandable": {"restrictions": ""}}})),
        page(&json!({"read": {"restrictions": {"user": {"results": []}}}})),
        page(&lists(&json!({"results": [{"displayName": "Ana"}]}))),
        json!({"id": "1", "space": {"id": 9}, "restrictions": open}),
        json!({"id": "1", "ancestors": [], "restrictions": open}),
        json!({"id": "1", "spaceId": "9", "parentId": "1", "restrictions": open}),
        json!({"id": "1", "spaceId": "9", "parentId": null, "status": "draft", "restrictions": open}),
    ] {
        assert!(collection(&content)["refused"].is_string(), "{content}");
    }
}

#[test]
fn part_of_a_restriction_never_counts_as_none() {
    let first = lists(&json!({"results": [{"accountId": "a"}], "start": 0, "limit": 1, "size": 1}));
    let second = lists(&json!({"results": [], "start": 1, "limit": 1, "size": 0}));
    assert!(may_prune(Format::Confluence, &page(&json!([first, second]))));
    for (part, admitted) in [(&first, json!(["alias:a"])), (&second, json!([]))] {
        assert_eq!(collection(&page(part))["restricted_to"], admitted);
        assert!(!may_prune(Format::Confluence, &page(part)));
    }
}

#[test]
fn a_listing_is_whole_only_from_its_first_page_to_its_last() {
    let results = json!([page(&lists(&json!({"results": []})))]);
    assert!(may_prune(
        Format::Confluence,
        &json!({"results": results, "start": 0, "limit": 1, "_links": {}})
    ));
    assert!(!may_prune(Format::Confluence, &json!({"results": results, "start": 25, "_links": {}})));
    assert!(!may_prune(Format::Confluence, &json!({"results": results, "_links": {"next": "/more"}})));
    assert!(!may_prune(Format::Confluence, &json!({"results": [{"id": "9", "key": "ENG"}]})));
}

#[test]
fn only_read_on_the_space_lets_anyone_view() {
    let permission = |kind, id, key, target| json!({"principal": {"type": kind, "id": id}, "operation": {"key": key, "targetType": target}});
    let older = json!({"operation": {"operation": "read", "targetType": "space"}, "subjects": {"group": {"results": [{"id": "h"}]}}});
    let space = json!({"id": 9, "key": "ENG", "permissions": {"results": [
        permission("user", "a", "read", "space"), permission("group", "g", "read", "space"), older,
        permission("role", "ANONYMOUS", "read", "space"), permission("user", "b", "export", "space"),
        permission("user", "c", "read", "page"), permission("app", "d", "read", "space")]}});
    let document = run(Format::Confluence, &space, PAGE);
    assert_eq!(
        acl(element(&document, "collections", "space-9")),
        "group:g group:h group:role-ANONYMOUS alias:a"
    );
    assert_eq!(notes(&document), 1);
}
