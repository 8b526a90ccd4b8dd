//! Where content lies. Content that was put straight under its space would escape the restrictions above it.

use std::collections::BTreeSet;

use crate::convert::node::Node;

/// The fields in which version 2 names what holds an attachment, a comment or custom content.
const CONTAINERS: [&str; 5] = ["pageId", "blogPostId", "customContentId", "attachmentId", "parentCommentId"];

#[derive(Clone)]
pub enum Place {
    Space(String),
    Content(String),
}

pub fn space_of(content: &Node<'_>) -> Option<String> {
    content.id("spaceId").or_else(|| content.get("space")?.id("id"))
}

/// Whether it is an attachment or a comment, which has the readers of what holds it.
pub fn is_appendage(content: &Node<'_>) -> bool {
    match content.word("type").as_str() {
        "attachment" | "comment" => true,
        "" => !content.mentions("parentId") && CONTAINERS.iter().any(|field| content.has(field)),
        _ => false,
    }
}

/// `blog_posts` has the ids that other content gives as its `blogPostId`.
pub fn of(content: &Node<'_>, blog_posts: &BTreeSet<String>) -> Result<Place, String> {
    let is_custom = content.word("type").contains(':');
    let in_space =
        || space_of(content).map(Place::Space).ok_or_else(|| "it has neither space nor spaceId".to_owned());
    let inside = |id: Option<String>| {
        let id = id.filter(|id| content.id("id").as_ref() != Some(id));
        id.map(Place::Content).ok_or_else(|| "its parent has no usable id".to_owned())
    };
    if is_appendage(content) || is_custom {
        if let Some(field) = CONTAINERS.iter().find_map(|field| content.get(field)) {
            return inside(field.as_id());
        }
        if let Some(container) = content.get("container") {
            let space = container.id("id").filter(|_| container.has("key"));
            return space.map(Place::Space).map_or_else(|| inside(container.id("id")), Ok);
        }
        if let Some(id) = unexpanded_container(content) {
            return inside(Some(id));
        }
        // Version 2 leaves those fields out of custom content only if the space itself holds it.
        return if is_custom && content.has("spaceId") {
            in_space()
        } else {
            Err("its container is not given".to_owned())
        };
    }
    if content.mentions("parentId") {
        content.get("parentId").map_or_else(in_space, |parent| inside(parent.as_id()))
    } else if content.has("ancestors") {
        content.list("ancestors").last().map_or_else(in_space, |ancestor| inside(ancestor.id("id")))
    } else if is_blog_post(content) || content.id("id").is_some_and(|id| blog_posts.contains(&id)) {
        in_space()
    } else {
        Err("it has neither ancestors nor parentId, so the restrictions above it are unknown".to_owned())
    }
}

/// Version 1 gives the address of a container that was not expanded.
fn unexpanded_container(content: &Node<'_>) -> Option<String> {
    let (_, id) = content.get("_expandable")?.text("container")?.split_once("/rest/api/content/")?;
    ((1..=20).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_digit())).then(|| id.to_owned())
}

/// In version 2 only its address shows this.
fn is_blog_post(content: &Node<'_>) -> bool {
    let address = content.get("_links").and_then(|links| links.text("webui")).unwrap_or_default();
    content.word("type") == "blogpost"
        || address.strip_prefix("/spaces/").is_some_and(|rest| rest.split('/').nth(1) == Some("blog"))
}
