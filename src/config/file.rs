//! Reads a config file's text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::size::show_size;
use crate::base::text::decode;

/// The largest config file. The limit is far above any real config, and keeps a pool image that was named by mistake
/// out of memory.
const MAX_BYTES: u64 = 4 << 20;

pub fn load(path: &Path) -> Result<String> {
    let name = path.display();
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)).map_err(|cause| {
        Error::Config(format!("{name}: cannot read the config: {cause}; name a TOML file that you may read"))
    })?;
    if bytes.len() as u64 > MAX_BYTES {
        let limit = show_size(MAX_BYTES);
        return Err(Error::Config(format!("{name}: over {limit} is too large for a config; name the TOML file")));
    }
    decode(&bytes).map_err(|(line, encoding)| {
        Error::Config(format!("{name}:{line}: this line is not {encoding} text; save the file as UTF-8"))
    })
}
