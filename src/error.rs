//! The one error type that leaves the crate.

use std::fmt;

/// Why something failed, in words meant for the user.
#[derive(Clone, Debug)]
pub struct Error {
    bad_input: bool,
    message: String,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// An error that the user can mend by changing a file or an argument.
    pub(crate) fn input(message: impl fmt::Display) -> Self {
        Self { bad_input: true, message: message.to_string() }
    }

    /// An error that is not the input's fault, such as a full disk, a taken port or an unreachable broker.
    pub(crate) fn failure(message: impl fmt::Display) -> Self {
        Self { bad_input: false, message: message.to_string() }
    }

    /// Whether a plant file, event or argument was at fault, rather than the surroundings.
    pub fn is_bad_input(&self) -> bool {
        self.bad_input
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
