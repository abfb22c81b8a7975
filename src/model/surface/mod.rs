//! Parts on belts seen from above, as single discs or as a density.

pub(crate) mod density;
pub(crate) mod discs;
