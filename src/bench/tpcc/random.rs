//! The specification's random inputs, for a database that may be smaller than the specification prescribes.

use std::ops::RangeInclusive;

use fastrand::Rng;

use super::schema::Address;

const SYLLABLES: [&str; 10] = ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];

/// How many of each thing there are.
#[derive(Clone, Copy, Debug)]
pub struct Counts {
    pub items: u32,
    /// The customers in a district. A district starts with as many orders.
    pub customers: u32,
    pub last_names: u32,
    scale: f64,
}

impl Counts {
    pub fn at(scale: f64) -> Self {
        let of = |full: f64| (full * scale).round() as u32;
        Self { items: of(100_000.0), customers: of(3000.0), last_names: of(1000.0), scale }
    }
}

/// How many of a district's first `orders` are delivered from the start.
pub fn delivered_at_first(orders: u32) -> u32 {
    orders * 7 / 10
}

pub struct Random {
    pub rng: Rng,
    pub counts: Counts,
    /// NURand's C, which all terminals share.
    constant: u32,
    /// The share of a text that is random.
    noise: f64,
}

impl Random {
    /// Each `stream` of a seed has a sequence of its own.
    pub fn new(seed: u64, stream: u64, counts: Counts, noise: f64) -> Self {
        let mut shared = Rng::with_seed(seed);
        let constant = shared.u32(..1 << 16);
        Self { rng: Rng::with_seed(shared.u64(..) ^ Rng::with_seed(stream).u64(..)), counts, constant, noise }
    }

    pub fn percent(&mut self, share: u8) -> bool {
        self.rng.u8(..100) < share
    }

    /// NURand over `0..count`. NURand's A, which is `2^bits - 1` at full scale, shrinks with the database.
    fn skewed(&mut self, bits: u32, count: u32, constant: u32) -> u32 {
        let most = (1 << (f64::from(bits) + self.counts.scale.log2()).round() as u32) - 1;
        ((self.rng.u32(..=most) | self.rng.u32(..count)) + constant % (most + 1)) % count
    }

    pub fn item(&mut self) -> u32 {
        1 + self.skewed(13, self.counts.items, self.constant)
    }

    pub fn customer(&mut self) -> u32 {
        1 + self.skewed(10, self.counts.customers, self.constant)
    }

    /// Draws a last name. The names that are asked for most must not be those that were given most.
    pub fn last_name(&mut self, loading: bool) -> [u8; 16] {
        last_name(self.skewed(8, self.counts.last_names, self.constant + if loading { 0 } else { 101 }))
    }

    /// A text of one of these lengths, padded with zeros. After its random share it repeats one letter.
    pub fn text<const N: usize>(&mut self, lengths: RangeInclusive<usize>) -> [u8; N] {
        let (mut text, len) = ([0; N], self.rng.usize(lengths));
        let random = (len as f64 * self.noise + self.rng.f64()) as usize;
        text[..len].fill(b'x');
        text[..random.min(len)].fill_with(|| self.rng.alphanumeric() as u8);
        text
    }

    pub fn digits<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.rng.u8(b'0'..=b'9'))
    }

    /// An item's or a stock's data, of which a tenth say that they are original.
    pub fn brand(&mut self) -> [u8; 50] {
        let mut data = self.text(26..=50);
        if self.percent(10) {
            data[self.rng.usize(..=18)..][..8].copy_from_slice(b"ORIGINAL");
        }
        data
    }

    pub fn address(&mut self) -> Address {
        let [street_1, street_2, city] = [(); 3].map(|()| self.text(10..=20));
        let mut zip = self.digits();
        zip[4..].fill(b'1');
        Address { street_1, street_2, city, state: self.text(2..=2), zip }
    }
}

pub fn last_name(number: u32) -> [u8; 16] {
    padded([100, 10, 1].map(|place| SYLLABLES[(number / place % 10) as usize]).concat().as_bytes())
}

/// Cuts `text` to `N` bytes, or fills it up with zeros.
pub fn padded<const N: usize>(text: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| text.get(index).copied().unwrap_or(0))
}
