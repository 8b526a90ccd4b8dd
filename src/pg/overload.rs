//! Rewriting a call of one overload into a call of another, from a planner support function.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::boundary::{intact, raw};
use super::call::{Call, Returned};
use super::function::Function;
use super::memory::Memory;
use super::nodes;

/// A call that the planner is simplifying. Its arguments are in order, with the defaults filled in.
pub struct Overloaded<'a>(&'a pg_sys::FuncExpr);

impl<'a> Overloaded<'a> {
    pub fn to_simplify(call: Call<'a>) -> Option<Self> {
        // SAFETY: only the server can pass a value of type `internal`, and to a support function it passes a
        // request node, which lasts as long as the call.
        unsafe {
            let request = call.argument(0)?.datum().cast_mut_ptr();
            let request =
                nodes::cast::<pg_sys::SupportRequestSimplify>(request, NodeTag::T_SupportRequestSimplify)?;
            (*request).fcall.as_ref().map(Self)
        }
    }

    /// The functions of the same name, schema and extension.
    pub fn namesakes(&self) -> Vec<Function> {
        let own = self.0.funcid;
        // SAFETY: the lookups take numbers and a name, and the list is released after its rows are read.
        unsafe {
            let (cache, name) =
                (pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32, pg_sys::get_func_name(own));
            let list = pg_sys::SearchSysCacheList(cache, 1, name.into(), 0.into(), 0.into());
            let rows = (*list).members.as_slice((*list).n_members as usize).iter();
            let rows = rows
                .map(|row| &*pg_sys::GETSTRUCT(&raw mut (**row).tuple).cast::<pg_sys::FormData_pg_proc>());
            let schema = pg_sys::get_func_namespace(own);
            let found: Vec<_> = rows
                .filter(|row| row.pronamespace == schema && row.prosupport == Oid::INVALID)
                .map(|row| row.oid)
                .collect();
            pg_sys::ReleaseCatCacheList(list);
            let extension = |function| pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, function);
            let own = extension(own);
            found.into_iter().filter(|function| extension(*function) == own).map(Function).collect()
        }
    }

    /// The call of `target` with the same arguments by name, each cast to its type, and NULL for any that is missing.
    pub fn redirect(&self, target: Function) -> Returned<'a> {
        let names = Function(self.0.funcid).parameters();
        // SAFETY: the call's arguments are live expressions, and the server checks each cast.
        unsafe {
            let arguments = nodes::items::<Node>(self.0.args);
            let cast = |(parameter, wanted): (super::function::Parameter, Oid)| {
                let Some((_, argument)) =
                    names.iter().zip(&arguments).find(|(own, _)| own.name == parameter.name)
                else {
                    return pg_sys::makeNullConst(wanted, -1, Oid::INVALID).cast();
                };
                let given = pg_sys::exprType(*argument);
                let (context, form) =
                    (pg_sys::CoercionContext::COERCION_EXPLICIT, pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
                let cast = pg_sys::coerce_to_target_type(
                    null_mut(),
                    *argument,
                    given,
                    wanted,
                    -1,
                    context,
                    form,
                    -1,
                );
                super::boundary::require(!cast.is_null(), "an argument cannot be cast to text");
                intact(|| raw::eval_const_expressions(null_mut(), cast))
            };
            let (types, result) = target.signature();
            super::boundary::require(result == self.0.funcresulttype, "an overload has another result");
            let arguments = nodes::list(
                Memory::current(),
                target.parameters().into_iter().zip(types).map(cast).collect::<Vec<_>>(),
            );
            let call = pg_sys::makeFuncExpr(
                target.0,
                result,
                arguments,
                self.0.funccollid,
                pg_sys::DEFAULT_COLLATION_OID,
                pg_sys::CoercionForm::COERCE_EXPLICIT_CALL,
            );
            (*call).funcretset = self.0.funcretset;
            Returned::new(call.into())
        }
    }
}
