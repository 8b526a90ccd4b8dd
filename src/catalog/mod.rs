//! The tables of schema `cc`, read under the statement's snapshot, and their cache.
//!
//! What is the same for all users ([`directory`], [`content`]) is cached apart from what is not
//! ([`reader`], and its [`authorizer`] in each tenant).
//! A [`view::View`] ties the three to a snapshot.

pub mod answer_bitmap;
pub mod authorizer;
mod carried;
mod children;
pub mod content;
pub mod directory;
mod documents;
mod expiry;
pub mod generation;
pub mod journal;
pub mod key;
pub mod lapses;
pub mod listing;
pub mod memory;
mod name_filter;
mod ordered;
pub mod premises;
pub mod readable;
pub mod reader;
pub mod records;
pub mod store;
pub mod test_mode;
pub mod tokens;
pub mod version;
pub mod view;
pub mod wholeness;
