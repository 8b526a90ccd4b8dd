//! Paths, as Windows and PowerShell write them.

const SEPARATORS: [char; 2] = ['\\', '/'];

/// A path without the provider that PowerShell puts in front, if it has one.
pub fn without_provider(path: &str) -> Option<&str> {
    let (provider, rest) = path.split_once("::")?;
    let provider = provider.to_ascii_lowercase();
    ["filesystem", r"microsoft.powershell.core\filesystem"].contains(&provider.as_str()).then_some(rest)
}

/// Whether a path is that of a drive, of a share or of `/`, whether or not it ends in a separator.
pub fn is_root(path: &str) -> bool {
    let path = path.trim_end_matches(SEPARATORS);
    let share = path
        .strip_prefix(r"\\?\UNC\")
        .or_else(|| path.strip_prefix(r"\\"))
        .or_else(|| path.strip_prefix("//"));
    path.is_empty() || is_drive(path) || share.is_some_and(|share| share.split(SEPARATORS).count() <= 2)
}

fn is_drive(path: &str) -> bool {
    matches!(path.strip_prefix(r"\\?\").unwrap_or(path).as_bytes(), [letter, b':'] if letter.is_ascii_alphabetic())
}

/// A folder's path in one spelling. Only a drive's and `/` end in a separator.
pub fn of_folder(path: &str) -> String {
    let bare = path.trim_end_matches(SEPARATORS);
    let separator = if path.ends_with('/') { "/" } else { r"\" };
    [bare, if bare.is_empty() || is_drive(bare) { separator } else { "" }].concat()
}

pub fn ends_in_separator(path: &str) -> bool {
    path.ends_with(SEPARATORS)
}

/// The folder that a path lies in.
pub fn parent(path: &str) -> Option<String> {
    let bare = path.trim_end_matches(SEPARATORS);
    let folder = bare.get(..=bare.rfind(SEPARATORS)?)?;
    (!is_root(path)).then(|| of_folder(folder))
}
