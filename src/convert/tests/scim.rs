use serde_json::json;

use super::*;

const UUID: &str = "0a1b2c3d-0000-4000-8000-00000000000f";

fn patched(target: &str, operations: &Value) -> Value {
    let options = Options { target: Some(target), ..PAGE };
    let document = run(Format::Scim, &json!({"Operations": operations}), options);
    let mut element =
        document.get("users").or(document.get("groups")).map_or(json!({}), |section| section[0].clone());
    let fields = element.as_object_mut().unwrap();
    assert_eq!(document["pushed"], true);
    fields.remove("untyped_members");
    assert!(
        fields.remove("id").is_none() || fields.remove("partial").is_some() || fields.contains_key("refused")
    );
    element
}

#[test]
fn a_user_gets_every_name_and_loses_those_left_out() {
    let user = json!({"ID": "u", "USERNAME": "ana", "Active": "False", "externalId": UUID.to_uppercase(), "userType": "Guest",
        "emails": [{"value": "home@y.com", "primary": true}, {"Value": "Ana@x.com", "type": "Work"}],
        "urn:scim:schemas:extension:atlassian-external:1.0": {"atlassianAccountId": "5b10"}});
    let expected = json!({"id": "u", "uid": "u", "email": "ana@x.com", "enabled": false, "guest": true,
        "aliases": ["email:home@y.com", format!("alias:{UUID}"), "alias:5b10"],
        "attributes": {"emails.work": ["email:ana@x.com"], "emails.": ["email:home@y.com"],
            "externalId": [format!("alias:{UUID}")], "atlassianAccountId": ["alias:5b10"]}});
    assert_eq!(run(Format::Scim, &user, PAGE)["users"][0], expected);
    let bare = run(Format::Scim, &json!({"id": "u", "userName": "ana"}), PAGE);
    assert_eq!(
        bare["users"][0],
        json!({"id": "u", "uid": "u", "email": null, "aliases": [], "attributes": {}})
    );
    assert!(bare.get("groups").is_none());
    assert!(run(Format::Scim, &json!({"id": "u", "active": 0}), PAGE)["users"][0]["refused"].is_string());
}

#[test]
fn a_members_kind_comes_from_its_type_its_link_or_the_listing() {
    let members = json!([{"value": "a", "type": "Group"}, {"value": "b", "$ref": "../Groups/b"}, {"value": "h"}, {"value": "u"}]);
    let empty = json!({"id": "h", "meta": {"resourceType": "Group"}});
    let odd = json!({"id": "odd", "members": [{"display": "Ana"}]});
    let document = run(Format::Scim, &json!([{"id": "g", "members": members}, empty, odd]), PAGE);
    assert_eq!(
        element(&document, "groups", "g")["members"],
        json!(["user:u", "group:a", "group:b", "group:h"])
    );
    assert_eq!(element(&document, "groups", "h")["incomplete"], true);
    assert!(element(&document, "groups", "odd")["refused"].is_string());
}

#[test]
fn a_groups_other_names_never_take_over_another_group() {
    let group = |id, external: &str| json!({"id": id, "externalId": external, "members": []});
    let pages = json!([
        group("a", "Eng@x.com"),
        group("b", "7"),
        group("c", UUID),
        group(UUID, "x"),
        group("d", "S-1-5-9"),
        group("e", "S-1-5-9")
    ]);
    let document = run(Format::Scim, &pages, PAGE);
    assert_eq!(element(&document, "groups", "eng@x.com")["members"], json!(["group:a"]));
    assert_eq!(element(&document, "groups", UUID)["members"], json!([]));
    assert!(element(&document, "groups", "S-1-5-9")["refused"].is_string());
    assert_eq!(document["groups"].as_array().unwrap().len(), 8);
}

#[test]
fn a_list_is_whole_when_it_has_all_that_it_counts() {
    let page = |start, total, ids: &[&str]| {
        let resources: Vec<_> = ids.iter().map(|id| json!({"id": id, "userName": id})).collect();
        json!({"startIndex": start, "totalResults": total, "Resources": resources})
    };
    assert!(may_prune(Format::Scim, &json!([page(1, 2, &["a"]), page(2, 2, &["b"]), page(1, 1, &["c"])])));
    for pages in [
        json!([page(1, 2, &["a"])]),
        json!([page(2, 2, &["b"])]),
        json!([page(1, 2, &["a"]), page(2, 2, &["a"])]),
        json!([page(1, 2, &["a"]), page(1, 2, &["b"])]),
        json!([page(1, 3, &["a"]), page(2, 2, &["b"])]),
        json!({"Resources": []}),
    ] {
        assert!(!may_prune(Format::Scim, &pages), "{pages}");
    }
}

#[test]
fn members_are_removed_in_the_rfcs_way_and_in_entras() {
    let both = json!({"add_members": [], "remove_members": ["user:a", "group:a"]});
    for (operation, expected) in [
        (json!({"op": "Remove", "path": "members", "value": [{"value": "a", "$ref": null}]}), &both),
        (json!({"op": "remove", "path": "members[value eq \"a\"]"}), &both),
        (
            json!({"op": "remove", "path": "urn:ietf:params:scim:schemas:core:2.0:Group:Members[Value EQ\"a\"]"}),
            &both,
        ),
        (json!({"op": "remove", "path": "members"}), &json!({"members": []})),
        (json!({"op": "Remove", "path": "members", "value": []}), &json!({})),
        (json!({"op": "replace", "value": {"members": [{"value": "b"}]}}), &json!({"members": ["user:b"]})),
        (json!({"op": "Replace", "path": "displayName", "value": "x"}), &json!({})),
    ] {
        assert_eq!(&patched("group:g", &json!([operation])), expected, "{operation}");
    }
}

#[test]
fn operations_apply_in_order() {
    let add = |id| json!({"op": "Add", "path": "members", "value": [{"value": id}]});
    let remove = json!({"op": "remove", "path": r#"members[value eq "a" or value eq "b"]"#});
    let expected = json!({"add_members": ["user:b"], "remove_members": ["user:a", "group:a", "group:b"]});
    assert_eq!(patched("group:g", &json!([add("a"), remove, add("b")])), expected);
    let clear = json!({"op": "remove", "path": "members"});
    assert_eq!(patched("group:g", &json!([add("a"), clear, add("b")])), json!({"members": ["user:b"]}));
}

#[test]
fn a_user_is_patched_with_or_without_a_path() {
    let work = |names| json!([{"op": "replace", "attribute": "emails.work", "names": names}]);
    for (operation, expected) in [
        (json!({"op": "Replace", "path": "active", "value": "False"}), json!({"enabled": false})),
        (
            json!({"op": "replace", "value": {"name.givenName": "A", "active": false}}),
            json!({"enabled": false}),
        ),
        (
            json!({"op": "Replace", "path": "emails[type eq \"work\"].value", "value": "B@x"}),
            json!({"email": "b@x", "name_changes": work(json!(["email:b@x"]))}),
        ),
        (
            json!({"op": "remove", "path": "emails[type eq \"work\"]"}),
            json!({"email": null, "name_changes": work(json!([]))}),
        ),
        (json!({"op": "Add", "path": "nickName", "value": "A"}), json!({})),
    ] {
        assert_eq!(patched("user:u", &json!([operation])), expected, "{operation}");
    }
}

#[test]
fn a_change_that_might_revoke_and_cannot_be_said_refuses() {
    for (target, operation) in [
        ("group:g", json!({"op": "remove", "path": "members[display co \"a\"]"})),
        ("group:g", json!({"op": "remove", "path": "members[value eq \"a\" and type eq \"User\"]"})),
        ("group:g", json!({"op": "delete", "path": "members"})),
        ("group:g", json!({"op": "Remove", "path": "members", "value": ["a"]})),
        ("group:g", json!({"op": "Replace", "path": "active", "value": "False"})),
        ("user:u", json!({"op": "Remove", "path": "members", "value": [{"value": "a"}]})),
        ("user:u", json!({"op": "replace", "path": "active", "value": "no"})),
    ] {
        assert!(patched(target, &json!([operation]))["refused"].is_string(), "{operation}");
    }
}

#[test]
fn only_a_resource_that_comes_alone_is_pushed() {
    let user = |id| json!({"id": id, "userName": id});
    let is_pushed = |pages, options| run(Format::Scim, &pages, options).get("pushed").is_some();
    assert!(is_pushed(user("a"), PAGE));
    assert!(!is_pushed(user("a"), WHOLE));
    assert!(!is_pushed(json!([user("a"), user("b")]), PAGE));
    assert!(!is_pushed(json!({"totalResults": 1, "Resources": [user("a")]}), PAGE));
}
