use serde_json::json;

use super::*;

fn file(sddl: &str) -> Value {
    run(Format::Sddl, &json!({"path": "f", "sddl": sddl}), PAGE)
}

/// A SID is named as an alias and as a group. This keeps one of the two, and only its last number.
fn short(resource: &Value) -> String {
    let mut resource = resource.clone();
    resource["acl"].as_array_mut().unwrap().retain(|entry| entry["expires_at"].is_null());
    let acl = acl(&resource).replace("group:S-1-5-21-", "");
    acl.split(' ').filter(|word| !word.contains("alias:")).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_dacl_keeps_the_aces_that_decide_reading() {
    for (sddl, entries, noted) in [
        ("O:S-1-5-21-1G:DUD:PAI", "", 0),
        ("D:NO_ACCESS_CONTROL", "tenant", 0),
        ("d: ai (a;;gr;;;s-1-5-21-01) (A;OICIID;GXCCSW;;;BA)", "1 group:S-1-5-32-544", 0),
        ("D:(A;;FW;;;WD)(A;;FX;;;WD)(A;;RCWDWOSDGWGX;;;WD)(A;OIIO;FA;;;WD)(A;;FA;;;CO)", "", 0),
        ("D:(A;;1179785;;;S-1-5-21-1)(A;;04400211;;;S-1-5-21-2)(A;;0x1200a9;;;S-1-5-21-3)", "1 2 3", 0),
        ("D:(A;;0x1;;;S-1-5-21-1)(A;;FR;;;S-1-5-21-2)", "2", 0),
        ("D:(A;;0x1;;;S-1-5-21-1)(A;;0x120088;;;WD)", "1", 0),
        ("O:S-1-5-21-1D:(A;;0x100089;;;WD)", "1", 0),
        ("D:(D;;0x116;;;S-1-5-21-1)(D;;GX;;;S-1-5-21-2)(A;;FR;;;AU)", "tenant !2", 0),
        ("O:S-1-5-21-1D:(D;;RC;;;S-1-5-21-1)(A;;FR;;;AU)", "tenant", 0),
        ("D:(D;;FW;;;S-1-5-21-1)(D;;GA;;;S-1-5-21-2)(A;;FR;;;AU)(D;;FA;;;DU)", "tenant !1 !2", 0),
        ("D:(A;;FR;;;S-1-5-21-1)(D;;FA;;;WD)(A;;FR;;;S-1-5-21-2)", "1", 0),
        ("D:(A;;FR;;;S-1-5-21-1)(D;;FA;;;NU)(A;;FR;;;S-1-5-21-2)", "1", 1),
        ("O:S-1-5-21-7D:(A;;FR;;;OW)", "7", 0),
        ("D:(A;;FR;;;DU)(A;;FR;;;ZZ)(A;;FR;;;OW)", "", 3),
        (r#"D:(XA;;FR;;;WD;(@User.Team == ")(A;;FA;;;WD)"))"#, "", 1),
        ("D:(XD;;FR;;;S-1-5-21-1;(Member_of {SID(BA)}))(A;;FR;;;WD)", "tenant !1", 1),
        ("D:(A;;FR;;;WD)S:AI(AU;SAFA;FA;;;WD)(ML;;NW;;;HI)", "tenant", 0),
    ] {
        let document = file(sddl);
        assert_eq!(
            (short(element(&document, "documents", "f")).as_str(), notes(&document)),
            (entries, noted),
            "{sddl}"
        );
    }
}

#[test]
fn what_might_deny_and_cannot_be_read_refuses() {
    for sddl in [
        "D:(D;;FR;;;DU)(A;;FR;;;WD)",
        "D:(D;;FR;;;OW)(A;;FR;;;WD)",
        "D:(D;;QQ;;;BA)(A;;FR;;;WD)",
        "D:(D;QQ;FR;;;BA)(A;;FR;;;WD)",
        "D:(Q;;FR;;;BA)(A;;FR;;;WD)",
        "D:(A;;FR;;;WD;(x))",
        "D:(A;;0x100000001;;;WD)",
        "D:(A;;FR;;;WD",
        "D:(A;;FR;;;WD)x",
        "D:D:(A;;FR;;;WD)",
        "D:NO_ACCESS_CONTROL(D;;FR;;;WD)",
        "D:(A;;FR;;;WD)S:(ML;;NWNR;;;HI)",
        "D:(A;;FR;;;WD)S:(SP;;;;;S-1-17-1)",
        "Access is denied.",
        "O:BAG:BA",
        "",
    ] {
        assert!(element(&file(sddl), "documents", "f")["refused"].is_string(), "{sddl}");
    }
}

#[test]
fn an_allow_before_a_deny_makes_a_layer() {
    let document = file("D:(A;;FR;;;S-1-5-21-1)(D;ID;FR;;;S-1-5-21-2)(A;ID;FR;;;S-1-5-21-3)");
    let (own, layer) = (element(&document, "documents", "f"), element(&document, "collections", "f|2"));
    assert_eq!(
        (short(own).as_str(), &own["collection"], &own["inherit_from_parent"]),
        ("1", &json!("f|2"), &json!(true))
    );
    assert_eq!(
        (short(layer).as_str(), &layer["parent"], &layer["inherit_from_parent"]),
        ("3 !2", &json!("root"), &json!(false))
    );
}

#[test]
fn inheritance_follows_each_flag() {
    let flags = ["OI", "CI", "OICI", "OINP", "CINP", "OICIIO", ""];
    let aces: String =
        flags.iter().enumerate().map(|(n, flags)| format!("(A;{flags};FR;;;S-1-5-21-{n})")).collect();
    let pages = json!([
        {"path": r"t\s\f", "inherit": true}, {"path": r"t\s\s", "folder": true, "inherit": true},
        {"path": r"t\s", "folder": true, "inherit": true}, {"path": r"t\f", "inherit": true, "sddl": "O:S-1-5-21-9"},
        {"path": r"t\p", "inherit": true, "sddl": "D:P"}, {"path": r"t\as_stored", "sddl": "D:"},
        {"path": r"elsewhere\f", "inherit": true, "sddl": "D:(A;;FR;;;WD)"},
        {"path": "t", "folder": true, "sddl": format!("D:{aces}(A;OINPIO;GA;;;CO)")}]);
    let document = run(Format::Sddl, &pages, PAGE);
    for (section, id, entries) in [
        ("collections", "t", "0 1 2 3 4 6"),
        ("documents", r"t\f", "0 2 3 5 9"),
        ("collections", r"t\s", "1 2 4 5"),
        ("documents", r"t\s\f", "0 2 5"),
        ("collections", r"t\s\s", "1 2 5"),
        ("documents", r"t\p", ""),
        ("documents", r"t\as_stored", ""),
    ] {
        assert_eq!(short(element(&document, section, id)), entries, "{id}");
    }
    assert!(element(&document, "documents", r"elsewhere\f")["refused"].is_string());
}

fn folder_of<'a>(document: &'a Value, section: &str, id: &str) -> &'a str {
    let resource = element(document, section, id);
    resource["collection"].as_str().or(resource["parent"].as_str()).unwrap()
}

#[test]
fn each_path_is_found_in_its_folder() {
    for (given, file, folders) in [
        (r"Microsoft.PowerShell.Core\FileSystem::D:\a\f", r"D:\a\f", &[r"D:\a", r"D:\", "root"][..]),
        (
            r"FileSystem::\\server\share\a\f",
            r"\\server\share\a\f",
            &[r"\\server\share\a", r"\\server\share", "root"],
        ),
        (r"\\?\UNC\server\share\f", r"\\?\UNC\server\share\f", &[r"\\?\UNC\server\share", "root"]),
        (r"\\?\D:\f", r"\\?\D:\f", &[r"\\?\D:\", "root"]),
        ("/srv/f", "/srv/f", &["/srv", "/", "root"]),
        ("root/a/f", "root/a/f", &["root/a", "root"]),
    ] {
        let document = run(Format::Sddl, &json!({"Path": given, "Sddl": "D:"}), PAGE);
        let mut found = vec![folder_of(&document, "documents", file)];
        while found[found.len() - 1] != "root" {
            found.push(folder_of(&document, "collections", found[found.len() - 1]));
        }
        assert_eq!(found, folders);
    }
}

#[test]
fn a_folder_is_told_from_a_file_without_psiscontainer() {
    let acl = |path: &str, flags: &str| json!({"Path": format!("FileSystem::{path}"), "Sddl": format!("D:(A;{flags};FR;;;AU)")});
    let items = json!([
        acl(r"D:\", ""), acl(r"d:\typed", ""), acl(r"D:\Typed\f", "ID"), acl(r"D:\empty", "OICI"), acl(r"D:\slash\", ""),
        acl(r"D:\far", ""), acl(r"D:\far\gap\f", ""),
        {"FullName": r"D:\bits", "Attributes": 8208, "Acl": {"Sddl": "D:"}},
        {"PSPath": {"value": r"FileSystem::D:\words"}, "Attributes": "Hidden, Directory", "Sddl": "D:"}]);
    for pages in [&items, &json!({"value": items, "Count": 9})] {
        let document = run(Format::Sddl, pages, WHOLE);
        assert_eq!((document["documents"].as_array().unwrap().len(), notes(&document)), (2, 0));
        assert_eq!(folder_of(&document, "documents", r"D:\Typed\f"), r"d:\typed");
        for folder in [r"D:\", r"d:\typed", r"D:\empty", r"D:\slash", r"D:\far", r"D:\bits", r"D:\words"] {
            assert!(element(&document, "collections", folder)["acl"].is_array(), "{folder}");
        }
    }
}
