use serde_json::json;

use super::*;

/// The ACL, the restriction and the number of notes of one file.
fn shared(format: Format, permissions: &Value) -> (String, Value, usize) {
    let file = json!({"id": "f", "parentReference": {"driveId": "d"}, "permissions": permissions});
    let document = run(format, &file, PAGE);
    let file = element(&document, "documents", "f");
    assert_eq!(file["inherit_from_parent"], false);
    (acl(file), file["restricted_to"].clone(), notes(&document))
}

fn check(format: Format, base: &Value, cases: &[(Value, &str, usize)]) {
    for (fields, entries, noted) in cases {
        let mut permission = base.clone();
        permission.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        let (got, _, notes) = shared(format, &json!([permission]));
        assert_eq!((got.as_str(), notes), (*entries, *noted), "{permission}");
    }
}

#[test]
fn each_drive_permission_grants_what_it_says_or_nothing() {
    let base = json!({"type": "user", "role": "reader", "emailAddress": "Ana@X.com", "domain": "x.com"});
    let cases = [
        (json!({"new": [1]}), "email:ana@x.com", 0),
        (json!({"type": "group", "role": "fileOrganizer"}), "group:ana@x.com", 0),
        (json!({"type": "domain", "allowFileDiscovery": true}), "domain:x.com", 0),
        (json!({"type": "domain"}), "access_group:link:f", 0),
        (json!({"type": "anyone", "allowFileDiscovery": true}), "tenant", 0),
        (json!({"type": "anyone", "allowFileDiscovery": false}), "access_group:link:f", 0),
        (json!({"deleted": true}), "", 0),
        (json!({"view": "metadata"}), "", 0),
        (json!({"view": "published"}), "", 1),
        (json!({"role": "approver"}), "", 1),
        (json!({"type": "audience"}), "", 1),
        (json!({"emailAddress": null}), "", 1),
        (json!({"expirationTime": "soon"}), "", 1),
        (json!({"expirationTime": 1_900_000_000}), "", 1),
    ];
    check(Format::Drive, &base, &cases);
}

#[test]
fn a_limited_folder_stops_inherited_readers() {
    let permission = |role, address, inherited| json!({"type": "user", "role": role, "emailAddress": address, "permissionDetails": [{"inherited": inherited}]});
    let folder = json!({"id": "f", "mimeType": "application/vnd.google-apps.folder", "inheritedPermissionsDisabled": true,
        "permissions": [permission("writer", "a@x", true), permission("organizer", "b@x", true), permission("reader", "c@x", false)]});
    assert_eq!(acl(element(&run(Format::Drive, &folder, PAGE), "collections", "f")), "email:b@x email:c@x");
}

#[test]
fn a_link_for_a_domain_is_kept_to_it() {
    let link = json!({"type": "domain", "role": "reader", "domain": "x.com"});
    let user = |address, expiry: Option<&str>| json!({"type": "user", "role": "reader", "emailAddress": address, "expirationTime": expiry});
    let later = Some("2090-01-01T00:00:00Z");
    assert_eq!(
        shared(Format::Drive, &json!([link, user("o@y.com", None)])).1,
        json!(["email:o@y.com", "domain:x.com"])
    );
    assert_eq!(
        shared(Format::Drive, &json!([link, user("i@x.com", later)])).0,
        "email:i@x.com access_group:link:f"
    );
    assert_eq!(
        shared(Format::Drive, &json!([link, user("o@y.com", later)])),
        ("email:o@y.com".into(), Value::Null, 1)
    );
    assert_eq!(shared(Format::Drive, &json!([link, {"type": "anyone", "role": "reader"}])).1, Value::Null);
}

#[test]
fn each_graph_permission_grants_what_it_says_or_nothing() {
    let base = json!({"roles": ["read"], "expirationDateTime": "0001-01-01T00:00:00Z"});
    let ana = json!({"user": {"id": "a1", "email": "ana@x.com"}});
    let claim = |login| json!({"grantedToV2": {"group": {"id": "g"}, "siteUser": {"loginName": login}}});
    let cases = [
        (json!({"grantedToV2": ana, "grantedTo": {"user": {"id": "other"}}}), "alias:a1", 0),
        (json!({"grantedTo": {"user": {"id": "12", "email": "ana@x.com"}}}), "email:ana@x.com", 0),
        (
            json!({"grantedToV2": {"siteUser": {"id": "3", "loginName": "i:0#.f|membership|Ana@x.com"}}}),
            "email:ana@x.com",
            0,
        ),
        (json!({"grantedToV2": {"group": {"id": "g"}}}), "group:g", 0),
        (json!({"grantedToV2": {"siteGroup": {"id": "4"}}}), "group:d/4", 0),
        (claim("c:0o.c|federateddirectoryclaimprovider|g_o"), "group:g_o", 0),
        (claim("c:0-.f|rolemanager|spo-grid-all-users/t"), "tenant", 0),
        (claim("c:0-.f|rolemanager|other"), "", 1),
        (json!({"grantedToV2": {"application": {"id": "app"}}}), "", 1),
        (json!({"grantedToV2": ana, "roles": ["SP.Limited Access"]}), "", 1),
        (json!({"invitation": {"email": "new@y.com"}}), "email:new@y.com", 0),
        (json!({"invitation": {"email": "new@y.com"}, "grantedToV2": ana}), "alias:a1", 0),
        (json!({"link": {"scope": "users"}, "grantedToIdentitiesV2": [ana]}), "alias:a1", 0),
        (json!({"link": {"scope": "existingAccess"}, "grantedToIdentitiesV2": [ana]}), "", 0),
        (json!({"link": {"scope": "anonymous"}, "grantedToIdentitiesV2": [ana]}), "access_group:link:f", 0),
        (json!({"link": {"scope": "anonymous"}, "hasPassword": true}), "", 1),
        (json!({"link": {"scope": "anonymous", "type": "createOnly"}, "roles": ["write"]}), "", 1),
        (json!({"link": {"scope": "partners"}, "grantedToIdentitiesV2": [ana]}), "", 1),
        (json!({"link": {"type": "view"}}), "", 1),
    ];
    check(Format::Graph, &base, &cases);
}

#[test]
fn the_last_mention_in_a_delta_wins() {
    let (gone, back) = (|id| json!({"id": id, "deleted": {}}), |id| json!({"id": id, "permissions": []}));
    let document = run(Format::Graph, &json!({"value": [back("a"), gone("a"), gone("b"), back("b")]}), PAGE);
    assert_eq!(
        document["removed"],
        json!([{"reference": "collection:root/a"}, {"reference": "collection:a"}, {"reference": "document:a"}])
    );
    assert_eq!(document["documents"].as_array().unwrap().len(), 1);
    assert_eq!(acl(element(&document, "documents", "b")), "");
}

#[test]
fn a_shortcut_grants_nothing() {
    let anyone =
        json!([{"type": "anyone", "role": "reader", "roles": ["read"], "link": {"scope": "anonymous"}}]);
    for (format, facet) in [(Format::Drive, "shortcutDetails"), (Format::Graph, "remoteItem")] {
        let document = run(format, &json!({"id": "s", facet: {}, "permissions": anyone}), PAGE);
        assert_eq!((acl(element(&document, "documents", "s")).as_str(), notes(&document)), ("", 1));
    }
}

fn marks(format: Format, permissions: &Value) -> Vec<Value> {
    let document = run(format, &json!({"id": "f", "permissions": permissions}), PAGE);
    let entries = element(&document, "documents", "f")["acl"].as_array().unwrap();
    entries.iter().map(|entry| entry["inherited"].clone()).collect()
}

#[test]
fn an_entry_is_a_copy_only_if_the_item_has_no_such_share_of_its_own() {
    let (copy, own) = (json!({"inherited": true}), json!({"inherited": false}));
    let user = |address, details| json!({"type": "user", "role": "reader", "emailAddress": address, "permissionDetails": details});
    let users =
        json!([user("a@x", json!([copy])), user("b@x", json!([copy, own])), user("c@x", json!(null))]);
    assert_eq!(marks(Format::Drive, &users), [json!(true), json!(false), Value::Null]);

    let link = |domain, mark| json!({"type": "domain", "role": "reader", "domain": domain, "permissionDetails": [mark]});
    assert_eq!(marks(Format::Drive, &json!([link("x", &own), link("y", &copy)])), [true]);

    let grant =
        |id, from| json!({"roles": ["read"], "grantedToV2": {"user": {"id": id}}, "inheritedFrom": from});
    let (above, here) = (|id| grant(id, json!({})), |id| grant(id, Value::Null));
    assert_eq!(marks(Format::Graph, &json!([above("a"), above("b"), here("b")])), [true, false]);
    assert_eq!(marks(Format::Graph, &json!([here("a")])), [Value::Null]);
}

#[test]
fn only_a_list_that_a_later_page_may_undo_gives_its_page() {
    let reader = json!([{"roles": ["read"], "grantedToV2": {"user": {"id": "a"}}}]);
    let file = json!({"id": "f", "parentReference": {"id": "d"}, "permissions": reader});
    let folder = |permissions: &Value| json!({"id": "d", "folder": {}, "permissions": permissions});
    let told = |pages| element(&run(Format::Graph, &pages, PAGE), "documents", "f")["feed"].clone();
    assert_eq!(told(json!([file, folder(&reader)])), Value::Null);
    assert_eq!(told(json!([folder(&json!([])), file])), Value::Null);
    assert_eq!(told(json!([file, folder(&json!([]))]))["listed_on"], 1);
    assert_eq!(told(json!({"value": [folder(&reader), file, folder(&json!([]))]}))["listed_on"], 1);
}
