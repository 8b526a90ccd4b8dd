//! Turns what another system's API returns into a document for `cc_apply`. Plain Rust, with no server and no network.
//!
//! Every converter keeps three rules. What it does not understand grants nothing, and is noted. What might have
//! denied someone closes its item. Nothing is pruned unless the caller and the pages both say that the listing is whole.
#![forbid(unsafe_code)]

mod confluence;
mod directory;
mod document;
mod drive;
mod feed;
mod graph;
mod loaders;
mod node;
mod pages;
mod scim;
mod sddl;
mod shared_drives;
mod shares;
mod timestamp;
mod tree;

#[cfg(test)]
mod tests;

pub use document::Document;

use crate::model::json::Malformed;
use crate::model::keyword::{Invalid, Keyword, keywords};

keywords!(Format, "format", {
    Scim = "scim",
    GraphDirectory = "graph_directory",
    GoogleDirectory = "google_directory",
    Drive = "drive",
    Graph = "graph",
    Confluence = "confluence",
    Sddl = "sddl",
    Onyx = "onyx",
    Elastic = "elastic",
    Unstructured = "unstructured",
    LlamaIndex = "llamaindex",
    LangChain = "langchain",
});

impl Format {
    /// Whether it gives users and groups. Any other gives content, which goes into a collection.
    pub fn is_directory(self) -> bool {
        matches!(self, Self::Scim | Self::GraphDirectory | Self::GoogleDirectory)
    }
}

/// The arguments of a converter, other than its pages.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// The collection that content goes into.
    pub collection: &'a str,
    /// The user or group that a SCIM PATCH changes.
    pub target: Option<&'a str>,
    /// The caller's word that no page is missing. A last page looks just like an only one.
    pub complete: bool,
    pub source: Option<&'a str>,
    pub as_of: Option<&'a str>,
    pub stale_after: Option<&'a str>,
    pub tenant: Option<&'a str>,
    /// What SDDL's names for a domain's accounts, such as `DU`, are relative to.
    pub domain_sid: Option<&'a str>,
    /// What goes in front of a Confluence site's ids.
    pub id_prefix: Option<&'a str>,
    /// The domains that Google's shared drives belong to, with commas between them.
    pub domain: Option<&'a str>,
}

#[derive(Debug)]
pub enum Failure {
    Pages(Malformed),
    Argument(Invalid),
    TooLarge(&'static str),
}

pub fn convert(format: Format, pages: &str, options: Options<'_>) -> Result<Document, Failure> {
    let mut document = Document::new(options);
    document.assume_source(if format.is_directory() { format.word() } else { options.collection });
    match format {
        Format::Scim => scim::convert(pages, options, &mut document),
        Format::GraphDirectory => directory::graph::convert(pages, options, &mut document),
        Format::GoogleDirectory => directory::google::convert(pages, options, &mut document),
        Format::Drive => drive::convert(pages, options, &mut document),
        Format::Graph => graph::convert(pages, options, &mut document),
        Format::Confluence => confluence::convert(pages, options, &mut document),
        Format::Sddl => sddl::convert(pages, options, &mut document),
        Format::Onyx => loaders::convert(&loaders::ONYX, pages, options, &mut document),
        Format::Elastic => loaders::convert(&loaders::ELASTIC, pages, options, &mut document),
        Format::Unstructured => loaders::convert(&loaders::UNSTRUCTURED, pages, options, &mut document),
        Format::LlamaIndex => loaders::convert(&loaders::LLAMAINDEX, pages, options, &mut document),
        Format::LangChain => loaders::convert(&loaders::LANGCHAIN, pages, options, &mut document),
    }?;
    Ok(document)
}
