//! Reading and writing little-endian fields.

/// Bytes that passed their checksum, or have none of their own, and still make no sense.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

pub type Decoded<T> = Result<T, Malformed>;

#[inline]
pub fn ensure(condition: bool, otherwise: &'static str) -> Decoded<()> {
    if condition { Ok(()) } else { Err(Malformed(otherwise)) }
}

pub struct Reader<'a>(pub &'a [u8]);

pub trait Writer {
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self;

    fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }

    fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }

    fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }

    /// Writes seven bits to a byte, lowest first, with the top bit set in all but the last byte.
    fn varint(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.u8(value as u8 | 0x80);
            value >>= 7;
        }
        self.u8(value as u8)
    }

    /// Writes the length of a list or byte string.
    fn count(&mut self, count: usize) -> &mut Self {
        self.u32(count.try_into().expect("every list is bounded far below 2^32"))
    }
}

impl Writer for Vec<u8> {
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.extend_from_slice(bytes);
        self
    }
}

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, len: usize) -> Decoded<&'a [u8]> {
        self.0.split_off(..len).ok_or(Malformed("it ends too early"))
    }

    pub fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        Ok(self.bytes(N)?.try_into().expect("the length was asked for"))
    }

    pub fn u8(&mut self) -> Decoded<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Decoded<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Decoded<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Decoded<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn varint(&mut self) -> Decoded<u64> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Malformed("a number is too long"))
    }

    /// Reads a [`Self::varint`] of at most `most`, and that many bytes.
    pub fn string(&mut self, most: usize) -> Decoded<&'a [u8]> {
        let len = self.varint()?;
        ensure(len <= most as u64, "a string is too long")?;
        self.bytes(len as usize)
    }

    /// Reads a count and that many items. Each item must consume bytes, which bounds the list by the input.
    pub fn list<T, C: FromIterator<T>>(&mut self, mut item: impl FnMut(&mut Self) -> Decoded<T>) -> Decoded<C> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }

    pub fn finish(self) -> Decoded<()> {
        ensure(self.0.is_empty(), "bytes follow its end")
    }
}
