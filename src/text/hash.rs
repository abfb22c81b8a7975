//! The hash that seeds, stores and caches rest on.

/// FNV-1a. Unlike the standard hasher it never changes, so it may end up in seeds and stores.
pub(crate) fn stable_hash(text: &str) -> u64 {
    stable_hash_of(text.bytes())
}

pub(crate) fn stable_hash_of(bytes: impl Iterator<Item = u8>) -> u64 {
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}
