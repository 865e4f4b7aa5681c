//! Turns the bytes of a file that a person has saved into text. An encoding is taken from what the file shows, and
//! never guessed.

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
