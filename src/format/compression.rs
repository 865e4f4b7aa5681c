//! The codecs that a page may be stored in.

/// How pages and volume blocks are compressed when they are written. What is already stored stays readable when the
/// choice changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    /// Fast, with a fair ratio.
    #[default]
    Lz4,
    /// A better ratio for several times the processor time.
    Zstd,
    /// For data that is already compressed or encrypted.
    None,
}
