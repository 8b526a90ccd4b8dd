//! Cycles and depth among groups, units or collections, in time linear in their number.

use rustc_hash::FxHashMap;

use super::Id;
use crate::pg::may_stop;

type Edges = FxHashMap<Id, Vec<Id>>;

/// Where a node lies in a graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The same for all the nodes that contain one another. `None` off any cycle.
    pub cycle: Option<Id>,
    /// The longest chain of nodes from the top to this one, and from this one down. Each counts the node itself.
    pub depth: i32,
    pub height: i32,
}

/// Takes (child, parent) pairs. An edge on a cycle adds to no depth or height.
pub fn places(edges: impl Iterator<Item = (Id, Id)>) -> FxHashMap<Id, Place> {
    let (mut parents, mut children) = (Edges::default(), Edges::default());
    for (child, parent) in edges {
        may_stop();
        parents.entry(child).or_default().push(parent);
        parents.entry(parent).or_default();
        children.entry(parent).or_default().push(child);
    }
    // Kosaraju's algorithm: a search downwards, from the last node that a search upwards finished, finds one component.
    let order = finishing_order(&parents, parents.keys().copied(), &mut FxHashMap::default());
    let mut component = FxHashMap::default();
    let bottom_up = finishing_order(&children, order.into_iter().rev(), &mut component);

    let mut places: FxHashMap<Id, Place> = FxHashMap::default();
    let outside = |edges: &Edges, node: &Id| -> Vec<Id> {
        edges
            .get(node)
            .into_iter()
            .flatten()
            .copied()
            .filter(|other| component.get(other) != component.get(node))
            .collect()
    };
    for node in &bottom_up {
        may_stop();
        let below = outside(&children, node);
        let is_on_cycle = below.len() < children.get(node).map_or(0, Vec::len);
        let height = below.iter().filter_map(|child| places.get(child)).map(|place| place.height).max();
        let cycle = component.get(node).copied().filter(|_| is_on_cycle);
        places.insert(*node, Place { cycle, depth: 1, height: height.unwrap_or(0) + 1 });
    }
    for node in bottom_up.iter().rev() {
        may_stop();
        let depth = outside(&parents, node)
            .iter()
            .filter_map(|parent| places.get(parent))
            .map(|place| place.depth)
            .max();
        places.entry(*node).and_modify(|place| place.depth = depth.unwrap_or(0) + 1);
    }
    places
}

/// Searches depth first from each root in turn, and notes in `roots_of` which root reached each node.
fn finishing_order(
    edges: &Edges,
    roots: impl Iterator<Item = Id>,
    roots_of: &mut FxHashMap<Id, Id>,
) -> Vec<Id> {
    let mut finished = Vec::new();
    for root in roots {
        let mut stack = vec![(root, false)];
        while let Some((node, is_done)) = stack.pop() {
            may_stop();
            if is_done {
                finished.push(node);
            } else if let std::collections::hash_map::Entry::Vacant(unseen) = roots_of.entry(node) {
                unseen.insert(root);
                stack.push((node, true));
                stack.extend(edges.get(&node).into_iter().flatten().map(|next| (*next, false)));
            }
        }
    }
    finished
}

#[cfg(test)]
mod tests {
    use super::places;

    #[test]
    fn depth_and_height_follow_the_longest_path() {
        let found = places([(4, 1), (4, 3), (3, 2), (2, 1)].into_iter());
        let measures =
            [1, 3, 4].map(|node| found.get(&node).map(|place| (place.cycle, place.depth, place.height)));
        assert_eq!(measures, [Some((None, 1, 4)), Some((None, 3, 2)), Some((None, 4, 1))]);
    }

    #[test]
    fn only_nodes_that_contain_each_other_share_a_cycle() {
        let found = places([(9, 8), (8, 2), (2, 3), (3, 2), (3, 1), (1, 7), (7, 7)].into_iter());
        let cycle = |node| found.get(&node).and_then(|place| place.cycle);
        assert_eq!([9, 8, 1, 7].map(cycle), [None, None, None, Some(7)]);
        assert!(matches!(cycle(2), Some(2 | 3)) && cycle(2) == cycle(3));
    }
}
