//! Text from people and for people. A saved file's encoding is taken from what the file shows, and never guessed.

/// Decodes UTF-8 or UTF-16. Fails with the line at fault and the encoding that the line breaks.
pub fn decode(bytes: &[u8]) -> Result<String, (usize, &'static str)> {
    // TOML starts with an ASCII character, so a zero byte beside it shows UTF-16 without a byte-order mark.
    let unit = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => return Err((1, "UTF-8 or UTF-16")),
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            let text = str::from_utf8(bytes).map_err(|error| (line_at(bytes, error.valid_up_to()), "UTF-8"))?;
            return Ok(text.to_owned());
        }
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    let broken = |text: &str| (line_at(text.as_bytes(), text.len()), "UTF-16");
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| broken(&text))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(broken(&text)) }
}

/// Drops the byte-order mark and ends every line with a line feed alone.
pub fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Whether a terminal shows this character as writing. Marks and joiners, without which Hindi or Thai cannot be
/// spelled, are writing. Controls and what changes the direction of text are not.
pub fn is_writing(character: char) -> bool {
    let is_left_as_it_is = || String::from_iter(['a', character]).escape_debug().count() == 2;
    character.is_ascii_graphic() || matches!(character, '\u{200c}' | '\u{200d}') || is_left_as_it_is()
}

/// Takes back those escapes of `{:?}` that hide writing. A mark stays escaped after ASCII, where it could make one name
/// look like another or deface a quote.
pub fn restore_marks(text: &str) -> String {
    let (mut restored, mut rest) = (String::new(), text);
    while let Some((before, escape)) = rest.split_once('\\') {
        restored += before;
        let mark = || {
            let (digits, after) = escape.strip_prefix("u{")?.split_once('}')?;
            Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?).filter(|&it| is_writing(it))?, after))
        };
        rest = match mark().filter(|_| restored.ends_with(|last: char| !last.is_ascii())) {
            Some((mark, after)) => {
                restored.push(mark);
                after
            }
            None => {
                restored.push('\\');
                escape
            }
        };
    }
    restored + rest
}

/// A name in quotes, with nothing in it that a terminal would obey.
pub fn quoted(name: &str) -> String {
    restore_marks(&format!("{name:?}"))
}

/// Shows a time in the largest unit of which it has at least two.
pub fn show_span(seconds: f64) -> String {
    const DAY: f64 = 24.0 * 3600.0;
    let units = [(365.25 * DAY, "years"), (DAY, "days"), (3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms")];
    match units.into_iter().find(|(unit, _)| seconds >= 2.0 * unit) {
        Some((unit, name)) => format!("{:.1} {name}", seconds / unit),
        None => format!("{:.0} µs", seconds * 1e6),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writing_is_kept_and_all_else_is_escaped() {
        for name in ["हिन्दी", "น้ำดื่ม", "می\u{200c}خواهم", "it's"] {
            assert_eq!(quoted(name), format!("\"{name}\""));
        }
        for name in ["é\u{202e}b", "é\u{200b}", "e\u{301}", "\u{94d}", "é\\u{94d}", "a\n\"", "é\u{1b}"] {
            assert_eq!(quoted(name), format!("{name:?}"));
        }
    }
}
