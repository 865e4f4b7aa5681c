//! Everything that can go wrong through bad input, bad media or a failed device. Our own bugs panic instead.
//!
//! [`Error`] may gain variants, but its variants' fields were released as exhaustive, so they cannot grow. A new detail
//! goes into a new variant beside them.

use super::text::quoted;

/// The result of a Wearless operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Each message names the cause and, where there is one, the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The config file is wrong.
    #[error("{0}")]
    Config(String),

    /// The pool cannot be formatted, opened or served as asked. Nothing on the device has changed.
    #[error("{0}")]
    Setup(String),

    /// An argument is wrong. Nothing has changed.
    #[error("{0}")]
    Invalid(String),

    /// A stated limit is exceeded. Nothing has changed.
    #[error("{what} is {actual}, and the limit is {limit}")]
    Limit {
        /// What was measured.
        what: &'static str,
        /// The value that was measured.
        actual: u64,
        /// The most that is allowed.
        limit: u64,
    },

    /// No table or volume has this name.
    #[error("there is no {kind} named {}", quoted(name))]
    NotFound {
        /// `table` or `volume`.
        kind: &'static str,
        /// The name that was asked for.
        name: String,
    },

    /// A table or volume already has this name.
    #[error("a {kind} named {} already exists", quoted(name))]
    Exists {
        /// `table` or `volume`.
        kind: &'static str,
        /// The name that was asked for.
        name: String,
    },

    /// A transaction has met another's writes, and has not committed. Running it again may succeed.
    #[error("the transaction conflicts with another over key \"{}\" of table {table:?}; run it again", key.escape_ascii())]
    Conflict {
        /// The table's name.
        table: String,
        /// A key that has come, gone or changed since it was read, or that an older transaction is about to use.
        key: Vec<u8>,
    },

    /// The pool has no room for more data. Reads, deletes and trims still work.
    #[error("the pool is full; delete keys or trim volumes to make room")]
    Full,

    /// Stored bytes failed their checksum or make no sense.
    #[error("{what} is damaged: {why}")]
    Damaged {
        /// The page, log position or structure.
        what: String,
        /// A description of the damage.
        why: String,
    },

    /// The drive cannot read these blocks, but otherwise works.
    #[error("{device}: cannot read at byte {offset}: {cause}")]
    Unreadable {
        /// The device's path or address.
        device: String,
        /// Where the read began.
        offset: u64,
        /// What the drive or the kernel said.
        cause: String,
    },

    /// A device failed a command. After a failed write or flush the pool refuses all work until it is opened again.
    #[error("{device}: {operation} failed: {cause}")]
    Device {
        /// The device's path or address.
        device: String,
        /// The command.
        operation: &'static str,
        /// What the drive or the kernel said.
        cause: String,
    },

    /// A [`Client`](crate::Client) could not connect, or has lost its connection.
    #[error("cannot use the server at {server}: {cause}")]
    Connection {
        /// The server's address.
        server: String,
        /// What went wrong.
        cause: String,
    },

    /// The pool has been closed.
    #[error("the pool is closed")]
    Closed,
}

impl Error {
    pub(crate) fn damaged(what: impl ToString, why: impl ToString) -> Self {
        Self::Damaged { what: what.to_string(), why: why.to_string() }
    }

    /// Whether the fault lies in particular stored bytes, so that other data is unaffected.
    pub fn is_media_error(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Unreadable { .. })
    }
}

pub(crate) fn check_limit(what: &'static str, actual: u64, limit: u64) -> Result<()> {
    if actual > limit { Err(Error::Limit { what, actual, limit }) } else { Ok(()) }
}
