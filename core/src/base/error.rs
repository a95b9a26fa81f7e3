//! What can stop a count.

use std::collections::TryReserveError;
use std::{fmt, io};

/// Why a count gave no answer.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// An allocation failed.
    OutOfMemory,
    /// The [`Host`](crate::Host) or a [`Source`](crate::Source) failed, or asked to stop.
    Host(io::Error),
}

/// The result of anything in this crate that allocates, reads or writes.
pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfMemory => f.write_str("out of memory"),
            Self::Host(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Host(error)
    }
}

impl From<TryReserveError> for Error {
    fn from(_: TryReserveError) -> Self {
        Self::OutOfMemory
    }
}
