//! Seeded damage to good inputs. `CC_FUZZ_ROUNDS` asks for a longer run.

use std::collections::BTreeSet;

use serde_json::json;

use super::*;
use crate::model::id::MAX_ID_BYTES;

struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % bound
    }

    fn damage_text(&mut self, text: &str) -> String {
        const PIECES: [&str; 16] = [
            "(",
            ")",
            ";",
            ":",
            "\"",
            "[",
            "]",
            " ",
            "-",
            "é",
            "\0",
            "0x",
            "D:",
            "IO",
            "99999999999999999999",
            "\\",
        ];
        let mut letters: Vec<char> = text.chars().collect();
        let start = self.below(letters.len() + 1);
        let end = letters.len().min(start + self.below(4));
        let put = match self.below(3) {
            0 => Vec::new(),
            1 => PIECES[self.below(PIECES.len())].chars().collect(),
            _ => letters[self.below(start + 1)..start].to_vec(),
        };
        letters.splice(start..end, put);
        letters.into_iter().collect()
    }

    fn damage(&mut self, value: &mut Value) {
        let goes_deeper = self.below(12) > 0;
        match value {
            Value::Array(elements) if goes_deeper && !elements.is_empty() => {
                let chosen = self.below(elements.len());
                self.damage(&mut elements[chosen]);
            }
            Value::Object(fields) if goes_deeper && !fields.is_empty() => {
                let chosen = self.below(fields.len());
                self.damage(fields.values_mut().nth(chosen).unwrap());
            }
            Value::String(text) if goes_deeper => *text = self.damage_text(text),
            _ => {
                let odd =
                    json!([null, true, -1, u64::MAX, 1e300, "", "root", "x".repeat(2000), [], {}, [value]]);
                *value = odd[self.below(11)].clone();
            }
        }
    }
}

fn samples() -> Vec<(Format, Option<&'static str>, Value)> {
    let sddl = r#"O:BAG:DUD:PAI(A;OICI;FA;;;S-1-5-21-1-2-3-1001)(D;ID;0x1;;;BG)(XA;;FR;;;WD;(a == "b"))(A;OINP;GR;;;CO)S:(ML;;NW;;;HI)"#;
    let restriction = json!({"read": {"restrictions": {"user": {"results": [{"accountId": "a"}], "start": 0, "limit": 9, "size": 1}, "group": {"results": []}}}});
    let operations = json!({"Operations": [
        {"op": "remove", "path": r#"members[value eq "a" or value eq "b\"c"]"#}, {"op": "Add", "value": {"members": [{"value": "d"}]}}]});
    vec![
        (Format::Sddl, None, json!({"id": "f", "sddl": sddl})),
        (
            Format::Sddl,
            None,
            json!([{"path": "t", "folder": true, "sddl": sddl}, {"path": "t/f", "inherit": true, "sddl": "D:(A;;FR;;;BU)"}]),
        ),
        (Format::Scim, Some("group:g"), operations),
        (
            Format::Scim,
            Some("user:u"),
            json!({"Operations": [{"op": "Replace", "path": r#"emails[type eq "work"].value"#, "value": "a@x"}]}),
        ),
        (
            Format::Scim,
            None,
            json!({"totalResults": 2, "startIndex": 1, "Resources": [
            {"id": "u", "userName": "u", "active": "True", "emails": [{"value": "a@x"}]},
            {"id": "g", "externalId": "g@x", "members": [{"value": "u", "$ref": "../Users/u"}]}]}),
        ),
        (
            Format::Drive,
            None,
            json!({"files": [{"id": "f", "parents": ["p"], "permissions": [
            {"type": "user", "role": "reader", "emailAddress": "a@x", "expirationTime": "2030-01-31T00:00:00.5+01:00"},
            {"type": "domain", "role": "reader", "domain": "x"}]}]}),
        ),
        (
            Format::Graph,
            None,
            json!({"value": [{"id": "g", "deleted": {}}, {"id": "f", "parentReference": {"id": "g", "driveId": "d"}, "permissions": [
            {"roles": ["read"], "grantedToIdentitiesV2": [{"siteGroup": {"id": "3"}}, {"siteUser": {"loginName": "c:0t.c|tenant|g"}}]}]}]}),
        ),
        (
            Format::Drive,
            None,
            json!([{"id": "f", "driveId": "d", "parents": ["g"], "permissions": [{"type": "user", "role": "organizer", "emailAddress": "a@x",
                "permissionDetails": [{"permissionType": "member", "inherited": true, "inheritedFrom": "d"}]}]},
            {"changes": [{"driveId": "d", "drive": {"id": "d", "restrictions": {"driveMembersOnly": true, "domainUsersOnly": true}}}]}]),
        ),
        (
            Format::Confluence,
            None,
            json!({"results": [{"id": "1", "space": {"id": 9}, "ancestors": [{"id": "2"}], "restrictions": restriction},
            {"id": 9, "key": "K", "permissions": [{"principal": {"type": "role", "id": "r"}, "operation": {"key": "read", "targetType": "space"}}]}]}),
        ),
    ]
}

/// One bad string or one repeated id would make `cc_apply` reject the document, and every revoke in it.
fn assert_applicable(value: &Value, field: &str) {
    match value {
        Value::String(text) => {
            let is_prose = ["reason", "refused", "path"].contains(&field);
            assert!(
                !text.is_empty() && !text.contains('\0') && (is_prose || text.len() <= MAX_ID_BYTES),
                "{field}: {text}"
            );
        }
        Value::Array(elements) => {
            let mut ids = BTreeSet::new();
            assert!(
                elements.iter().filter_map(|element| element["id"].as_str()).all(|id| ids.insert(id)),
                "{value}"
            );
            elements.iter().for_each(|element| assert_applicable(element, field));
        }
        Value::Object(fields) => fields.iter().for_each(|(field, value)| assert_applicable(value, field)),
        _ => {}
    }
}

#[test]
fn damaged_input_gives_an_error_or_a_document_that_opens_to_no_crowd() {
    let rounds = std::env::var("CC_FUZZ_ROUNDS").map_or(1500, |rounds| rounds.parse().unwrap());
    let mut random = Random(1);
    for (format, target, sample) in samples() {
        let mut outcomes = BTreeSet::new();
        for _ in 0..rounds {
            let mut pages = sample.clone();
            (0..=random.below(3)).for_each(|_| random.damage(&mut pages));
            let text = if random.below(10) == 0 {
                random.damage_text(&pages.to_string())
            } else {
                pages.to_string()
            };
            let outcome = convert(format, &text, Options { target, ..WHOLE });
            outcomes.insert(outcome.is_ok());
            if let Ok(document) = outcome {
                let document = serde_json::to_value(document).unwrap();
                assert_applicable(&document, "");
                // No sample shares with everyone, though one ACE would if its condition were lost.
                assert!(
                    !document.to_string().contains(r#""principal_type":"tenant""#)
                        || text.contains("(A;;FR;;;WD)"),
                    "{text}"
                );
            }
        }
        assert_eq!(outcomes.len(), 2, "{sample}");
    }
}
