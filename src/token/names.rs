//! The ids that a name in a token may stand for.

use std::collections::BTreeSet;

use crate::catalog::key::Key;

/// The runs of a path's parts grow with the square of their number.
const MAX_PARTS: usize = 16;

fn is_uuid(name: &str) -> bool {
    matches!(Key::from_text(name.to_ascii_lowercase().as_bytes()), Key::Uuid(_))
}

/// Whether a name means one thing in every system: a UUID, an address or a SID.
pub fn is_global(name: &str) -> bool {
    is_uuid(name) || name.contains('@') || name.starts_with("S-1-")
}

/// The name and, since systems differ in the case of a UUID, that in either case.
pub fn spellings(name: &str) -> BTreeSet<String> {
    let cases = is_uuid(name).then(|| [name.to_ascii_lowercase(), name.to_ascii_uppercase()]);
    cases.into_iter().flatten().chain([name.to_owned()]).collect()
}

/// The same for a group. Directories' converters give its address in lower case.
pub fn group_spellings(name: &str) -> BTreeSet<String> {
    let mut spellings = spellings(name);
    spellings.extend(name.contains('@').then(|| name.to_ascii_lowercase()));
    spellings
}

/// Each run of a path's parts, with and without a leading slash. `None` if there are too many to try.
pub fn parts(name: &str) -> Option<Vec<String>> {
    if !name.contains('/') {
        return Some(Vec::new());
    }
    let parts: Vec<_> = name.split('/').filter(|part| !part.is_empty()).collect();
    let runs = (1..=parts.len()).flat_map(|length| parts.windows(length)).map(|run| run.join("/"));
    // Keycloak can write a slash within a group's name as "~/".
    let forms = |run: String| [format!("/{run}"), run.replace("~/", "/"), run];
    (parts.len() <= MAX_PARTS).then(|| runs.flat_map(forms).collect())
}
