//! A hash that is the same in every release, for random seeds, stores and cache keys.

/// The FNV-1a hash of `text`. Unlike the standard hasher it never changes, so it is safe for seeds and stored data.
pub(crate) fn stable_hash(text: &str) -> u64 {
    stable_hash_bytes(text.bytes())
}

pub(crate) fn stable_hash_bytes(bytes: impl Iterator<Item = u8>) -> u64 {
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}
