//! Disjoint sets of the numbers from 0 up, with path halving.

#[derive(Clone, Debug, Default)]
pub(crate) struct UnionFind {
    parents: Vec<u32>,
}

impl UnionFind {
    /// Puts each of `count` members into a set of its own, reusing the allocated memory.
    pub fn reset(&mut self, count: usize) {
        self.parents.clear();
        self.parents.extend(0..count as u32);
    }

    /// Returns the representative of the set that contains `member`.
    pub fn root(&mut self, mut member: usize) -> usize {
        while self.parents[member] as usize != member {
            self.parents[member] = self.parents[self.parents[member] as usize];
            member = self.parents[member] as usize;
        }
        member
    }

    /// Joins the sets of two members, and returns the roots that they had. The second is the root of the union.
    pub fn join(&mut self, one: usize, other: usize) -> (usize, usize) {
        let (old_root, new_root) = (self.root(one), self.root(other));
        self.parents[old_root] = new_root as u32;
        (old_root, new_root)
    }
}
