//! How deep groups, units or collections nest, in time linear in their number.

use rustc_hash::FxHashMap;

use super::Id;

/// Takes (child, parent) pairs. Gives the deepest node with its depth, from 1, or a node on a cycle with no depth.
pub fn deepest(edges: impl Iterator<Item = (Id, Id)>) -> Option<(Id, Option<i32>)> {
    let (mut children, mut waiting) =
        (FxHashMap::<Id, Vec<Id>>::default(), FxHashMap::<Id, usize>::default());
    for (child, parent) in edges {
        children.entry(parent).or_default().push(child);
        waiting.entry(parent).or_default();
        *waiting.entry(child).or_default() += 1;
    }
    let mut level: Vec<Id> =
        waiting.iter().filter(|(_, parents)| **parents == 0).map(|(node, _)| *node).collect();
    let (mut deepest, mut depth) = (None, 0);
    while let Some(node) = level.first() {
        depth += 1;
        deepest = Some((*node, Some(depth)));
        let below = level.iter().filter_map(|node| children.remove(node)).flatten();
        let mut is_ready = |child: &Id| {
            waiting.get_mut(child).is_some_and(|parents| {
                *parents -= 1;
                *parents == 0
            })
        };
        level = below.filter(|child| is_ready(child)).collect();
    }
    // Whatever is left hangs from a cycle, so walking upwards for long enough ends on it.
    let parents: FxHashMap<Id, Id> =
        children.iter().flat_map(|(parent, below)| below.iter().map(|child| (*child, *parent))).collect();
    let on_cycle = std::iter::successors(parents.keys().next(), |node| parents.get(node)).nth(parents.len());
    on_cycle.map(|node| (*node, None)).or(deepest)
}

#[cfg(test)]
mod tests {
    use super::deepest;

    #[test]
    fn depth_follows_the_longest_path() {
        assert_eq!(deepest([(4, 1), (4, 3), (3, 2), (2, 1)].into_iter()), Some((4, Some(4))));
    }

    #[test]
    fn a_cycle_is_named_by_one_of_its_own_nodes() {
        assert!(matches!(deepest([(9, 8), (8, 2), (2, 3), (3, 2), (3, 1)].into_iter()), Some((2 | 3, None))));
    }
}
