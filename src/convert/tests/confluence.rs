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

#[test]
fn a_permission_grants_or_is_noted_in_every_form() {
    let read = json!({"operationKey": "read", "targetType": "space"});
    let to = |subject: Value| json!({"operation": read, "subject": subject, "spaceKey": "ENG", "spaceId": 9});
    let rpc = |kind, grant| json!({"type": kind, "spacePermissions": [grant]});
    for (permission, entries, noted) in [
        (to(json!({"type": "user", "userKey": "8a7f", "username": "ana"})), "alias:8a7f", 0),
        (to(json!({"type": "user", "username": "ana"})), "alias:ana", 0),
        (to(json!({"type": "group", "name": "staff"})), "group:staff", 0),
        (to(json!({"type": "anonymous"})), "group:role-ANONYMOUS", 0),
        (to(json!({"type": "robot", "name": "r"})), "", 1),
        (to(json!({"type": "user"})), "", 1),
        (
            json!({"operation": {"key": "read", "target": "space"}, "subject": {"type": "group", "identifier": "g"}}),
            "group:g",
            0,
        ),
        (
            json!({"operation": {"operationKey": "export", "targetType": "space"}, "subject": {"type": "anonymous"}}),
            "",
            0,
        ),
        (
            json!({"operation": {"verb": "read", "targetType": "space"}, "subject": {"type": "anonymous"}}),
            "",
            1,
        ),
        (
            json!({"operation": read, "subjects": {"group": {"results": [{"id": "g"}], "size": 2}}}),
            "group:g",
            1,
        ),
        (json!({"operation": read, "unlicensedAccess": true}), "", 1),
        (json!({"principal": {"principalType": "USER", "principalId": "a"}, "roleId": "r"}), "", 1),
        (rpc("VIEWSPACE", json!({"userName": null, "groupName": "staff"})), "group:staff", 0),
        (rpc("VIEWSPACE", json!({"userName": null, "groupName": null})), "group:role-ANONYMOUS", 0),
        (rpc("VIEWSPACE", json!({})), "", 1),
        (rpc("COMMENT", json!({"userName": "ana"})), "", 0),
    ] {
        let document =
            run(Format::Confluence, &json!({"id": 9, "key": "ENG", "permissions": [permission]}), PAGE);
        let found = acl(element(&document, "collections", "space-9"));
        assert_eq!((found.as_str(), notes(&document)), (entries, noted), "{permission}");
    }
}

#[test]
fn content_lies_in_what_holds_it() {
    let open = lists(&json!({"results": []}));
    let custom = "ac:app:note";
    for (content, parent) in [
        (json!({"pageId": "2", "parentCommentId": "3"}), Some("2")),
        (json!({"blogPostId": 2}), Some("2")),
        (json!({"customContentId": "2"}), Some("2")),
        (json!({"attachmentId": "att2"}), Some("att2")),
        (json!({"parentCommentId": "2"}), Some("2")),
        (json!({"type": "comment", "_expandable": {"container": "/rest/api/content/2"}}), Some("2")),
        (json!({"type": "attachment", "container": {"id": 2, "key": "ENG"}}), Some("space-2")),
        (json!({"type": custom, "spaceId": "9", "pageId": "2", "restrictions": open}), Some("2")),
        (json!({"type": custom, "spaceId": "9", "restrictions": open}), Some("space-9")),
        (
            json!({"spaceId": "9", "_links": {"webui": "/spaces/ENG/blog/1"}, "restrictions": open}),
            Some("space-9"),
        ),
        (
            json!({"spaceId": "9", "_links": {"webui": "/spaces/blog/pages/1/blog"}, "restrictions": open}),
            None,
        ),
        (json!({"type": custom, "spaceId": "9", "pageId": "2"}), None),
        (json!({"type": "attachment", "spaceId": "9"}), None),
        (json!({"pageId": "2", "status": "draft"}), None),
        (json!({"pageId": {}}), None),
    ] {
        let mut content = content;
        content["id"] = json!("1");
        let found = collection(&content);
        assert_eq!(found["parent"].as_str().filter(|_| found["refused"].is_null()), parent, "{content}");
    }
}

#[test]
fn a_permission_is_not_taken_for_the_page_with_its_number() {
    let permission =
        json!({"id": "1", "principal": {"type": "user", "id": "a"}, "operation": {"key": "read"}});
    let document = run(Format::Confluence, &json!({"results": [permission]}), PAGE);
    assert_eq!((&document["documents"], notes(&document)), (&json!([]), 1));
}
