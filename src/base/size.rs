//! The sizes that every layer agrees on, and byte counts as people write and read them. Every unit is a power of 1024.

use crate::base::error::{Error, Result};

/// The unit of every transfer, and the most that a page holds before compression.
pub const SLOT_BYTES: usize = 4096;
/// The most shards that a pool can have.
pub const MAX_SHARDS: u16 = 256;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Reads `4096`, `8G`, `8 GiB`, `8gib` or `1.5TiB` as bytes, dropping any fraction of a byte.
///
/// `8GB` is refused: drive makers mean 8 × 1000³ by it, and many tools 8 × 1024³.
pub fn parse_size(text: &str) -> Result<u64> {
    let wrong = |why: &str| Error::Invalid(format!("{text:?} {why}"));
    let not_a_size = || wrong("is not a size; write a number of bytes, or a number and a unit such as \"8GiB\"");
    if text.contains(',') {
        return Err(wrong("has a comma; write a fraction with a point, and thousands with no separator"));
    }
    let trimmed = text.trim();
    let digits = trimmed.find(|c: char| !matches!(c, '0'..='9' | '.' | '_')).unwrap_or(trimmed.len());
    let (number, unit) = (trimmed[..digits].replace('_', ""), trimmed[digits..].trim_start().to_ascii_uppercase());
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    if whole.len() + fraction.len() == 0 || fraction.contains('.') {
        return Err(not_a_size());
    }

    let (power, suffix) = match (1..UNITS.len()).find(|&power| unit.starts_with(&UNITS[power][..1])) {
        Some(power) => (power as u32, &unit[1..]),
        None => (0, unit.as_str()),
    };
    let times = |scale: u128| {
        let scaled = format!("{whole}{fraction}").parse::<u128>().ok()?.checked_mul(scale)?;
        u64::try_from(scaled / 10u128.checked_pow(fraction.len() as u32)?).ok()
    };
    let too_large = || wrong("is too large; sizes end below 16EiB");
    match (power, suffix) {
        (0, "" | "B" | "BYTES") if !fraction.is_empty() => Err(wrong("is a fraction of a byte; add a unit")),
        (0, "" | "B" | "BYTES") | (1.., "" | "I" | "IB") => times(1024u128.pow(power)).ok_or_else(too_large),
        (1.., "B") => {
            // Most sizes must be whole slots, so the advice is too.
            let whole = |bytes: u64| if bytes < SLOT_BYTES as u64 { bytes } else { bytes - bytes % SLOT_BYTES as u64 };
            let [binary, decimal] = [1024u128, 1000].map(|base| times(base.pow(power)).ok_or_else(too_large));
            let first = match binary? {
                bytes if whole(bytes) == bytes => format!("\"{number}{}\"", UNITS[power as usize]),
                bytes => whole(bytes).to_string(),
            };
            let second = whole(decimal?);
            Err(wrong(&format!(
                "could count in powers of 1024 or of 1000; write {first} for the first, or {second} for the second"
            )))
        }
        _ => Err(not_a_size()),
    }
}

/// Writes bytes in the largest unit that fits, rounded to two decimals: `512B`, `8GiB`, `1.25TiB`.
pub fn show_size(bytes: u64) -> String {
    let power = bytes.max(1).ilog(1024);
    let number = format!("{:.2}", bytes as f64 / 1024f64.powi(power as i32));
    format!("{}{}", number.trim_end_matches('0').trim_end_matches('.'), UNITS[power as usize])
}

/// Shows two sizes for one message, in bytes if rounding would make them look alike.
pub fn show_apart(one: u64, other: u64) -> [String; 2] {
    let shown = [one, other].map(show_size);
    if shown[0] == shown[1] && one != other { [one, other].map(|bytes| format!("{bytes} bytes")) } else { shown }
}
