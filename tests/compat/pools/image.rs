//! A pool that a release has written, as `tests/images/RELEASE/` keeps it: `NAME.toml` describes the drives and lists
//! what the pool must show, and `NAME-0.zst` and so on have each drive's bytes.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::contents::{BLOCK, Contents, Listing, identities};
use super::{Pool, Result};

#[derive(Clone, Serialize, Deserialize)]
pub struct Image {
    #[serde(skip)]
    pub path: PathBuf,
    pub identities: Listing,
    pub digests: Listing,
    /// The data drives, and then the log drive.
    pub drives: Vec<Drive>,
}

/// Sizes are in slots of 4 KiB.
#[derive(Clone, Serialize, Deserialize)]
pub struct Drive {
    pub holds_log: bool,
    pub slots: u64,
    /// The erase unit.
    pub unit: u64,
    #[serde(flatten)]
    pub media: Media,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "media", rename_all = "lowercase")]
pub enum Media {
    File,
    Conventional,
    /// `written` has each zone's write pointer, counted from the zone's start.
    Zns {
        stride: u64,
        capacity: u64,
        max_active: Option<u32>,
        written: Vec<u64>,
    },
    /// `room` has what is left of each placement handle's reclaim unit.
    Fdp {
        room: Vec<u64>,
    },
}

impl Image {
    /// Both images of each pool of each release.
    pub fn all() -> Vec<Self> {
        let pools = ["0.1.0/file", "0.1.0/files", "0.1.0/conventional", "0.1.0/zns", "0.1.0/fdp"];
        pools.iter().flat_map(|pool| ["closed", "crashed"].map(|end| Self::named(&format!("{pool}-{end}")))).collect()
    }

    /// `name` is as in `0.1.0/zns-closed`.
    pub fn named(name: &str) -> Self {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/images").join(name);
        let text = fs::read_to_string(format!("{}.toml", path.display())).unwrap();
        Self { path, ..toml::from_str(&text).unwrap() }
    }

    pub fn bytes(&self, drive: usize) -> Vec<u8> {
        zstd::decode_all(File::open(format!("{}-{drive}.zst", self.path.display())).unwrap()).unwrap()
    }

    pub fn data_bytes(&self) -> usize {
        self.drives.iter().filter(|drive| !drive.holds_log).map(|drive| drive.slots as usize * BLOCK).sum()
    }

    /// Asserts that `pool` shows what the image lists and nothing else, and returns those contents.
    pub async fn assert_shown_by(&self, pool: &Pool) -> Result<Contents> {
        assert_eq!(identities(pool).await?, self.identities, "{}", self.path.display());
        let contents = Contents::read(pool).await?;
        assert_eq!(contents.digests(), self.digests, "{}", self.path.display());
        Ok(contents)
    }
}
