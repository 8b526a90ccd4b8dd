//! People and groups under the names that the other converters give them.

use crate::convert::document::Principal;
use crate::convert::node;
use crate::model::keyword::quoted;

/// For one collection. A name that another system might give to someone else gets the collection's id before it.
pub struct Names<'a>(pub &'a str);

impl Names<'_> {
    pub fn local(&self, name: &str) -> Result<String, String> {
        let local = format!("{}/{}", self.0, node::email(name).unwrap_or_else(|| node::shared_name(name)));
        if node::is_name(&local) { Ok(local) } else { Err("a name is too long".to_owned()) }
    }

    /// The id of a group that counts in this collection alone, if that is what a reader is.
    pub fn own_group<'r>(&self, reader: &'r Principal) -> Option<&'r str> {
        match reader {
            Principal::Group(id) if id.strip_prefix(self.0)?.starts_with('/') => Some(id),
            _ => None,
        }
    }

    pub fn person(&self, name: &str) -> Result<Principal, String> {
        match node::email(name) {
            Some(address) => Ok(Principal::Email(address)),
            None if is_small_number(name) => self.local(name).map(Principal::Alias),
            None => Ok(Principal::Alias(node::shared_name(name))),
        }
    }

    pub fn group(&self, name: &str) -> Result<Principal, String> {
        global_group(name).map_or_else(|| self.local(name).map(Principal::Group), Ok)
    }
}

fn is_number(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_small_number(name: &str) -> bool {
    is_number(name) && name.len() <= 9
}

/// The directory's group, for a name that means one thing everywhere. Google's ids are numbers of 20 digits or so.
pub fn global_group(name: &str) -> Option<Principal> {
    let is_id = node::is_uuid(name) || name.starts_with("S-1-") || is_number(name) && name.len() >= 18;
    node::email(name).or_else(|| is_id.then(|| node::shared_name(name))).map(Principal::Group)
}

pub fn address(name: &str) -> Result<String, String> {
    node::email(name)
        .filter(|address| address.matches('@').count() == 1)
        .ok_or_else(|| format!("{} is not an address", quoted(name)))
}

pub fn domain(name: &str) -> Result<Principal, String> {
    let name = name.trim().to_ascii_lowercase();
    if name.is_empty() { Err("a domain has no name".to_owned()) } else { Ok(Principal::Domain(name)) }
}
