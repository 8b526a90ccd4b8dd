//! `cc.candidates(spec, fact, NULL::type[])`: the values of one fact that the current reader's rows can have.
//!
//! Index scans call it as they start. It may give too many, since the check still runs on each row found.

use std::rc::Rc;

use pgrx::pg_sys::TEXTOID;

use crate::catalog::key::Key;
use crate::catalog::memory;
use crate::catalog::reader::Reader;
use crate::error::{self, OrRaise};
use crate::identity;
use crate::model::DEFAULT_TENANT;
use crate::model::check_spec::{CheckSpec, Fact, Operation};
use crate::model::keyword::Keyword;
use crate::model::permissions::Permissions;
use crate::model::row;
use crate::pg::allocator;
use crate::pg::array::{Element, Packed};
use crate::pg::call::{Call, Returned, export};
use crate::pg::sort;
use crate::protect::index_keys;

export!(cc_candidates, pg_finfo_cc_candidates, candidates);

fn candidates(call: Call<'_>) -> Returned<'_> {
    let text = |position| call.text(position).unwrap_or_else(|| error::bad_check());
    let (spec, fact) = (CheckSpec::read(text(0)).or_raise(), Fact::parse(text(1)).or_raise());
    if !spec.binds(fact) {
        error::bad_check();
    }
    let element = call.argument_type(2).element();
    // The values of that type whose text forms are the reader's names.
    let packed = |reader: &Reader| {
        let (mut packed, mut numbers, mut uuids) = (Packed::new(element), Vec::new(), Vec::new());
        each_name(reader, spec, fact, |name| match (element, Key::from_text(name)) {
            (TEXTOID, _) => packed.push(Element::Text(name)),
            (_, Key::Uuid(uuid)) => uuids.push(uuid),
            (_, Key::Integer(number)) => numbers.push(number),
            _ => {}
        });
        // The index sorts them at each scan, and is quickest when they are in order.
        sorted(uuids)
            .map(Element::Uuid)
            .chain(sorted(numbers).map(Element::Integer))
            .for_each(|next| packed.push(next));
        packed.sort_texts();
        // The server's copies of a long list are outside the cache, which makes way for them.
        if packed.bytes() > memory::small_size() {
            reader.content.forget_documents();
            allocator::give_back();
        }
        Rc::new(packed)
    };
    let packed = identity::reader().map(|reader| {
        reader.answers.candidates.get_if_small(
            &(spec, fact, element),
            |packed| packed.bytes(),
            || packed(&reader),
        )
    });
    packed.unwrap_or_else(|| Packed::new(element).into()).returned(call.memory())
}

fn sorted<T: Ord>(mut values: Vec<T>) -> impl Iterator<Item = T> {
    sort::in_place(&mut values, T::cmp);
    values.dedup();
    values.into_iter()
}

fn each_name(reader: &Reader, spec: CheckSpec, fact: Fact, mut visit: impl FnMut(&[u8])) {
    let verb = if spec.operation == Operation::List { Permissions::LIST } else { Permissions::READ };
    let mut authorizers = if spec.binds(Fact::Tenant) {
        reader.authorizers()
    } else {
        reader.authorizer(DEFAULT_TENANT).into_iter().collect()
    };
    authorizers.retain(|authorizer| row::capable_of(&authorizer.who, spec).contains(verb));
    if authorizers.is_empty() {
        return;
    }
    match fact {
        Fact::Document | Fact::Collection => {
            let documents = fact == Fact::Document;
            for authorizer in authorizers {
                authorizer.listing(verb, documents).each(&authorizer, |listed| {
                    if listed.is_document == documents {
                        visit(listed.name);
                    }
                });
            }
        }
        Fact::Tenant => {
            authorizers.iter().for_each(|authorizer| visit(authorizer.who.tenant.name.as_bytes()))
        }
        Fact::Compartment => {
            let compartments = reader.user.scopes.iter().flat_map(|scope| &scope.compartments);
            compartments
                .filter_map(|id| reader.directory.entity(*id))
                .for_each(|entity| visit(entity.name.as_bytes()));
        }
        Fact::AccessGroups => index_keys::groups_of(reader).iter().for_each(|key| visit(key)),
        Fact::AccessControl => index_keys::sharing_of(reader).iter().for_each(|key| visit(key)),
        Fact::Owner => visit(reader.user.name.as_bytes()),
        Fact::Sensitivity | Fact::Kind => error::bad_check(),
    }
}
