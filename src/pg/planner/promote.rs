//! Index scans for conditions that row security would keep from an index, because they are not leakproof.

use super::shield::{Promoted, Shield};
use super::{Index, Relation, Restriction};
use crate::pg::boundary::{intact, raw};
use crate::pg::expr::Expr;
use crate::pg::nodes;

/// A condition on a scan, as the planner is to see it while it looks for indexes.
pub struct StandIn<'m> {
    pub restriction: Restriction<'m>,
    /// The condition itself, or one that it implies.
    pub clause: Expr<'m>,
}

impl<'m> Relation<'m> {
    /// Has the planner look for scans of `indexes` again, as if those parts of the stand-ins that `is_promoted`
    /// accepts were leakproof, and shields all the paths. The scan's own conditions are then put back.
    ///
    /// `first` is as for [`Self::shield_paths`], and `may_be_refused` tells the parts whose operand an index may fail on.
    pub fn offer_promoted_paths(
        self,
        first: &[Restriction<'m>],
        indexes: &[Index<'m>],
        stand_ins: &[StandIn<'m>],
        is_promoted: impl Fn(Expr<'m>) -> bool,
        may_be_refused: impl Fn(Expr<'m>) -> bool,
    ) {
        let (root, rel) = (self.planner.root, self.rel);
        let mut shield = Shield::new(self, first);
        // SAFETY: every condition and index is this relation's, and live. After an error the planner uses none again.
        unsafe {
            let saved: Vec<_> =
                stand_ins.iter().map(|each| (each.restriction.info, *each.restriction.info)).collect();
            for StandIn { restriction, clause } in stand_ins {
                let own = restriction.clause();
                // This makes new parts, so the scan's own are never marked.
                restriction.set_clause(*clause);
                for part in restriction.parts() {
                    if part.waits_for_policies() && is_promoted(part.clause()) {
                        (*part.info).leakproof = true;
                        let is_wider = !own.parts().into_iter().any(|own| own.equals(part.clause()));
                        let may_be_refused = may_be_refused(part.clause());
                        shield.promoted.push(Promoted { part, is_wider, may_be_refused });
                    }
                }
            }
            let all = (*rel).indexlist;
            (*rel).indexlist = nodes::list(self.memory(), indexes.iter().map(|index| index.info));
            intact(|| raw::create_index_paths(root, rel));
            (*rel).indexlist = all;
            shield.apply();
            for (info, mut before) in saved.into_iter().rev() {
                before.parent_ec = (*info).parent_ec;
                *info = before;
            }
        }
    }
}
