//! Whether an expression can fail on some rows and not on others.
//!
//! Such an error stops every reader's query, and may quote a row that the reader cannot see.

use pgrx::pg_sys::{self, NodeTag};

use super::boundary::{intact, raw};
use super::expr::Expr;
use super::function::Function;
use super::nodes;
use super::value::{Kind, Type};

/// Built-in functions that take any value, apart from comparisons and those that are leakproof.
const TOTAL: &str = "lower upper initcap casefold btrim ltrim rtrim left right replace translate reverse textcat \
    anytextcat textanycat length char_length character_length octet_length strpos position text varchar bpchar \
    name to_hex quote_ident quote_literal hashtext hashtextextended md5 string_to_array array_append array_prepend \
    array_cat array_remove array_length cardinality arraycontains arraycontained arrayoverlap json_typeof \
    json_object_field json_object_field_text json_array_element json_array_element_text json_extract_path \
    json_extract_path_text jsonb_typeof jsonb_object_field jsonb_object_field_text jsonb_array_element \
    jsonb_array_element_text jsonb_extract_path jsonb_extract_path_text jsonb_exists jsonb_exists_any \
    jsonb_exists_all jsonb_contains jsonb_contained jsonb_concat jsonb_strip_nulls to_tsvector setweight \
    tsvector_concat";

/// Those that take any first argument, so long as the others are constants.
const TOTAL_IN_FIRST: &str = "split_part substr substring overlay lpad rpad encode normalize regexp_replace \
    regexp_match regexp_substr regexp_like regexp_split_to_array textregexeq textregexne texticregexeq \
    texticregexne textlike textnlike texticlike texticnlike mod int2mod int4mod int8mod int2div int4div int8div \
    int24div int84div jsonb_path_query_first jsonb_path_query_array jsonb_path_exists";

impl Expr<'_> {
    /// `unknown` is the answer for a user's function that the planner cannot see into.
    /// This runs the immutable functions whose arguments are constants.
    pub fn can_fail(self, unknown: bool) -> bool {
        let memory = self.memory();
        // SAFETY: the node is live, and only a copy of it is planned.
        let planned = memory.enter(|| unsafe {
            let copy = nodes::copy(memory, self.raw());
            Expr::new(memory, intact(|| raw::expression_planner(copy)))
        });
        planned.is_some_and(|all| {
            all.contains(|node| match node.application() {
                Some((function, arguments)) if function.is_built_in() => !is_total(function, &arguments),
                Some((function, _)) => unknown && function.symbol().is_none(),
                None => is_checked_cast(node),
            })
        })
    }
}

fn is_total(function: Function, arguments: &[Expr<'_>]) -> bool {
    let name = function.name();
    let is_among = |names: &str| names.split(' ').any(|listed| listed == name);
    if is_among(TOTAL_IN_FIRST) {
        arguments.iter().skip(1).all(|argument| argument.is_constant() && !is_fallible_path(*argument))
    } else {
        let compares = ["_eq", "_ne", "_lt", "_le", "_gt", "_ge"].iter().any(|ending| name.ends_with(ending));
        compares || function.is_leakproof() || is_among(TOTAL)
    }
}

/// A JSON path fails on a value of the wrong type if it is strict, calls a method or computes.
fn is_fallible_path(constant: Expr<'_>) -> bool {
    constant.of().oid() == pg_sys::JSONPATHOID
        && constant.read_constant(|path| Some(path.printed())).is_some_and(|path| path.contains([' ', '(']))
}

/// A cast that reads its argument as text, or applies a domain's constraints.
fn is_checked_cast(node: Expr<'_>) -> bool {
    let is_json = |of: Type| matches!(of.kind(), Kind::Json | Kind::Jsonb);
    // SAFETY: each tag is that struct's, whose argument is an expression below this one.
    unsafe {
        match node.view::<pg_sys::CoerceViaIO>(NodeTag::T_CoerceViaIO) {
            Some(cast) => {
                let from_json =
                    Expr::new(node.memory(), cast.arg.cast()).is_some_and(|from| is_json(from.of()));
                node.of().kind() != Kind::Text && !(from_json && is_json(node.of()))
            }
            None => node.view::<pg_sys::CoerceToDomain>(NodeTag::T_CoerceToDomain).is_some(),
        }
    }
}
