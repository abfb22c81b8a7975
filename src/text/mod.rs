//! Text helpers: decoding files, hashing, matching names, and formatting numbers and messages.

mod decode;
mod hash;
mod numbers;
mod words;

pub(crate) use self::decode::*;
pub(crate) use self::hash::*;
pub(crate) use self::numbers::*;
pub(crate) use self::words::*;
