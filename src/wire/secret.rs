//! Secrets in the text forms that the NVMe specifications give them. No message and no `Debug` output shows one.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::base::error::{Error, Result};
use crate::base::text;

/// The most that is read of a secret's file, which is several times the longest secret in UTF-16.
const MAX_FILE_BYTES: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// DH-HMAC-CHAP, in either direction.
    Authentication,
    Tls,
}

#[derive(Clone)]
pub struct Secret {
    /// The secret as the specification spells it.
    pub text: String,
    /// What is done to the key before it is used: nothing, or from 1 on a digest with SHA-256, SHA-384 or SHA-512.
    pub hash: u8,
    pub key: Vec<u8>,
}

impl Secret {
    pub fn load(path: &Path, purpose: Purpose) -> Result<Self> {
        let wrong = |why: String| Error::Config(format!("{}: {why}", path.display()));
        let read = || {
            let (file, mut bytes) = (File::open(path)?, Vec::new());
            let mode = file.metadata()?.permissions().mode();
            file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map(|_| (mode, bytes))
        };
        let (mode, bytes) = read().map_err(|cause: io::Error| wrong(format!("cannot read the secret: {cause}")))?;
        if mode & 0o007 != 0 {
            return Err(wrong("every user has access to this secret; run `chmod o= FILE` on it".into()));
        }
        let text = text::decode(&bytes).unwrap_or_default();
        Self::parse(text.trim_start_matches('\u{feff}').trim(), purpose).map_err(|why| {
            let tool = if purpose == Purpose::Tls { "gen-tls-key" } else { "gen-dhchap-key" };
            wrong(format!("{why}; the file must hold the one line that `nvme {tool}` prints"))
        })
    }

    fn parse(text: &str, purpose: Purpose) -> Result<Self, String> {
        let (prefix, sizes): (_, &[usize]) = match purpose {
            Purpose::Authentication => ("DHHC-1", &[32, 48, 64]),
            Purpose::Tls => ("NVMeTLSkey-1", &[32, 48]),
        };
        let (hash, encoded) = match text.split(':').collect::<Vec<_>>()[..] {
            [start, hash @ ("00" | "01" | "02" | "03"), encoded, ""] if start == prefix => {
                (hash.as_bytes()[1] - b'0', encoded)
            }
            _ => return Err(format!("the secret is not of the form {prefix}:NN:BASE64:")),
        };
        let decoded = STANDARD.decode(encoded).unwrap_or_default();
        let whole = decoded.split_last_chunk().filter(|(key, sum)| crc32fast::hash(key) == u32::from_le_bytes(**sum));
        let (key, _) = whole.ok_or("the secret fails its checksum, so it was cut or mistyped")?;
        let sizes = if hash == 0 { sizes } else { sizes.get(usize::from(hash) - 1..hash.into()).unwrap_or_default() };
        if !sizes.contains(&key.len()) {
            return Err(format!("a key of {} bytes does not go with hash {hash}", key.len()));
        }
        Ok(Self { text: text.to_owned(), hash, key: key.to_vec() })
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Secret")
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};

    use super::*;

    fn encoded(key: &[u8]) -> String {
        STANDARD.encode([key, &crc32fast::hash(key).to_le_bytes()].concat())
    }

    fn load(bytes: impl AsRef<[u8]>, mode: u32) -> Result<Secret> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
        Secret::load(file.path(), Purpose::Authentication)
    }

    #[test]
    fn a_secret_is_read_however_it_was_saved() {
        let text = format!("DHHC-1:01:{}:", encoded(&[7; 32]));
        let wide: Vec<_> = format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.clone().into_bytes(), format!("\u{feff} {text}\r\n\n").into_bytes(), wide] {
            let secret = load(bytes, 0o640).unwrap();
            assert_eq!((&secret.text, secret.hash, &secret.key[..]), (&text, 1, &[7; 32][..]));
        }
    }

    #[test]
    fn a_wrong_secret_is_refused_and_not_shown() {
        let body = encoded(&[7; 32]);
        for (text, mode, complaint) in [
            (format!("DHHC-1:00:{body}:"), 0o644, "chmod"),
            (format!("DHHC-1:00:{body}"), 0o600, "form"),
            (format!("NVMeTLSkey-1:01:{body}:"), 0o600, "form"),
            (format!("DHHC-1:00:A{}:", &body[1..]), 0o600, "checksum"),
            (format!("DHHC-1:03:{body}:"), 0o600, "32 bytes"),
            (String::new(), 0o600, "gen-dhchap-key"),
        ] {
            let message = load(text, mode).unwrap_err().to_string();
            assert!(message.contains(complaint) && !message.contains(&body[4..20]), "{message}");
        }
    }
}
