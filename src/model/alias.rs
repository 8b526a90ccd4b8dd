//! Other names for people: an email, a subject, an id in another system, or an email's domain.

use super::acl::PrincipalType;
use super::keyword::Keyword;

/// The stored spelling of a principal's id. Emails and domains ignore case, whatever the database's locale.
pub fn normalise(kind: PrincipalType, name: &str) -> String {
    match kind {
        PrincipalType::Email | PrincipalType::Domain => name.to_lowercase(),
        _ => name.to_owned(),
    }
}

/// The principals that someone answers to by having an alias, which is written as a reference.
pub fn principals(alias: &str) -> impl Iterator<Item = (PrincipalType, &str)> {
    let own =
        alias.split_once(':').and_then(|(kind, name)| Some((PrincipalType::exact(kind.as_bytes())?, name)));
    let email = own.filter(|(kind, _)| *kind == PrincipalType::Email);
    let domain = email.and_then(|(_, address)| Some((PrincipalType::Domain, address.rsplit_once('@')?.1)));
    own.into_iter().chain(domain)
}
