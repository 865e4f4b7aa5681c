//! The PDUs of NVMe/TCP as a host sends and receives them, under the names of the transport specification.
//!
//! The codec does no I/O and allocates nothing. An encoder returns a PDU's header, which the caller follows with the
//! PDU's data, and a decoded PDU borrows its data. The host asks for no digests and pads no PDU.
//!
//! Every PDU opens with the common header:
//!
//! | Bytes | Field | Meaning |
//! |---|---|---|
//! | 0 | PDU-Type | |
//! | 1 | FLAGS | |
//! | 2 | HLEN | The length of the whole header |
//! | 3 | PDO | The offset of the data in the PDU, or 0 without data |
//! | 4 to 7 | PLEN | The length of the whole PDU |

use super::nvme::{field, put};

const IC_REQ: u8 = 0x00;
const IC_RESP: u8 = 0x01;
const C2H_TERM_REQ: u8 = 0x03;
const CAPSULE_CMD: u8 = 0x04;
const CAPSULE_RESP: u8 = 0x05;
const H2C_DATA: u8 = 0x06;
const C2H_DATA: u8 = 0x07;
const R2T: u8 = 0x09;

/// The flag of the H2CData or C2HData that ends a transfer.
const LAST_PDU: u8 = 1 << 2;
/// The flag of a C2HData that stands in for its command's CapsuleResp.
const SUCCESS: u8 = 1 << 3;

/// The length of the common header, which is enough for [`plen`].
pub const COMMON_HEADER_BYTES: usize = 8;
/// The HLEN of every PDU but ICReq, ICResp and CapsuleCmd. No PDU is shorter.
pub const HEADER_BYTES: usize = 24;
/// The length of an ICReq and of an ICResp.
pub const IC_BYTES: usize = 128;
const CAPSULE_CMD_HEADER_BYTES: usize = 72;

/// Where a command's data travels, with the data's length in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sgl {
    /// The data follows the CapsuleCmd's header.
    InCapsule(u32),
    /// The data travels in H2CData or C2HData PDUs.
    Transport(u32),
}

/// A PDU from a controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pdu<'a> {
    /// Initialize Connection Response: the answer to an ICReq.
    ICResp,
    /// The controller ends the connection.
    C2HTermReq {
        /// Fatal Error Status.
        fes: u16,
    },
    /// A command's completion queue entry.
    CapsuleResp {
        /// The command's id.
        cid: u16,
        /// The status code type in the upper byte, and the status code in the lower.
        status: u16,
        /// Do Not Retry: the same command would fail again.
        dnr: bool,
        /// The entry's first two dwords, whose meaning depends on the command.
        value: u64,
    },
    /// A piece of the data that a command returns.
    C2HData {
        /// The command's id.
        cccid: u16,
        /// The offset of the piece in the command's data.
        datao: u32,
        /// The length that the header states for the piece, which the caller must compare with that of `data`.
        datal: u32,
        /// Whether the command has succeeded with this piece, so that no CapsuleResp follows.
        success: bool,
        /// The bytes of the PDU from PDO on.
        data: &'a [u8],
    },
    /// Ready to Transfer: the controller asks for a piece of a command's data.
    R2T {
        /// The command's id.
        cccid: u16,
        /// The transfer tag, which the H2CData must repeat.
        ttag: u16,
        /// The offset of the piece in the command's data.
        r2to: u32,
        /// The length of the piece.
        r2tl: u32,
    },
}

impl<'a> Pdu<'a> {
    /// Decodes one whole PDU. Gives `None` if the PDU is too short, or of a type that no controller sends.
    #[inline]
    pub fn decode(pdu: &'a [u8]) -> Option<Self> {
        let header = pdu.first_chunk::<HEADER_BYTES>()?;
        let [pdu_type, flags, _hlen, pdo, ..] = *header;
        let (word, dword) = (|at| field(header, at, 2) as u16, |at| field(header, at, 4) as u32);
        Some(match pdu_type {
            IC_RESP => Self::ICResp,
            C2H_TERM_REQ => Self::C2HTermReq { fes: word(8) },
            CAPSULE_RESP => Self::CapsuleResp {
                cid: word(20),
                status: word(22) >> 1 & 0x7ff,
                dnr: word(22) >> 15 == 1,
                value: field(header, 8, 8),
            },
            C2H_DATA => Self::C2HData {
                cccid: word(8),
                datao: dword(12),
                datal: dword(16),
                success: flags & SUCCESS != 0,
                data: pdu.get(pdo.into()..).unwrap_or_default(),
            },
            R2T => Self::R2T { cccid: word(8), ttag: word(10), r2to: dword(12), r2tl: dword(16) },
            _ => return None,
        })
    }
}

/// The length of the PDU that has this common header.
#[inline]
pub fn plen(common: &[u8; COMMON_HEADER_BYTES]) -> usize {
    field(common, 4, 4) as usize
}

/// Splits received bytes into their first PDU and the rest. Gives `None` until that PDU has arrived whole.
#[inline]
pub fn split(received: &[u8]) -> Option<(&[u8], &[u8])> {
    received.split_at_checked(plen(received.first_chunk()?))
}

/// A header that is zero beyond the common header.
fn header<const HLEN: usize>(pdu_type: u8, flags: u8, data_bytes: u32) -> [u8; HLEN] {
    let (mut header, pdo) = ([0; HLEN], if data_bytes == 0 { 0 } else { HLEN as u8 });
    put(&mut header, 0, &[pdu_type, flags, HLEN as u8, pdo]);
    put(&mut header, 4, &(HLEN as u32 + data_bytes).to_le_bytes());
    header
}

/// An Initialize Connection Request for format version 0, no alignment, no digests and one R2T at a time per command.
pub fn ic_req() -> [u8; IC_BYTES] {
    header(IC_REQ, 0, 0)
}

/// The header of a CapsuleCmd. The bits of the command id and of the SGL descriptor are added to those of `sqe`, the
/// submission queue entry.
#[inline]
pub fn capsule_cmd(mut sqe: [u32; 16], cid: u16, sgl: Sgl) -> [u8; CAPSULE_CMD_HEADER_BYTES] {
    const PSDT_SGL: u32 = 1 << 14;
    const DATA_BLOCK_AT_OFFSET: u32 = 0x01;
    const TRANSPORT_DATA_BLOCK: u32 = 0x5a;
    let (descriptor_type, length, in_capsule) = match sgl {
        Sgl::InCapsule(length) => (DATA_BLOCK_AT_OFFSET, length, length),
        Sgl::Transport(length) => (TRANSPORT_DATA_BLOCK, length, 0),
    };
    sqe[0] |= u32::from(cid) << 16 | PSDT_SGL;
    sqe[8] |= length;
    sqe[9] |= descriptor_type << 24;
    let mut header = header(CAPSULE_CMD, 0, in_capsule);
    put(&mut header, COMMON_HEADER_BYTES, sqe.map(u32::to_le_bytes).as_flattened());
    header
}

/// The header of an H2CData that carries all that an R2T has asked for.
pub fn h2c_data(cccid: u16, ttag: u16, datao: u32, datal: u32) -> [u8; HEADER_BYTES] {
    let mut header = header(H2C_DATA, LAST_PDU, datal);
    put(&mut header, 8, &cccid.to_le_bytes());
    put(&mut header, 10, &ttag.to_le_bytes());
    put(&mut header, 12, &datao.to_le_bytes());
    put(&mut header, 16, &datal.to_le_bytes());
    header
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three bytes at offset 0x1000 of command 0x0102, after four bytes of padding, with LAST_PDU and SUCCESS.
    const DATA: &[u8] = b"\x07\x0c\x18\x1c\x1f\0\0\0\x02\x01\0\0\0\x10\0\0\x03\0\0\0\0\0\0\0\0\0\0\0abc";

    fn padded(start: &[u8], length: usize) -> Vec<u8> {
        [start, &vec![0; length - start.len()]].concat()
    }

    #[test]
    fn an_ic_req_asks_for_no_option() {
        assert_eq!(ic_req()[..], padded(b"\0\0\x80\0\x80\0\0\0", 128));
    }

    #[test]
    fn a_capsule_cmd_counts_only_the_data_that_it_carries() {
        let mut sqe = [0; 16];
        (sqe[0], sqe[1], sqe[10], sqe[15]) = (0x01, 7, 0x0403_0201, 0xff00_0000);
        let expected = |common: &[u8], descriptor_type: &[u8]| {
            let (start, length) = (padded(b"\x01\x40\x34\x12\x07", 32), b"\0\x02\0\0\0\0\0");
            [common, &start, length, descriptor_type, &padded(b"\x01\x02\x03\x04", 23), b"\xff"].concat()
        };
        assert_eq!(capsule_cmd(sqe, 0x1234, Sgl::InCapsule(512))[..], expected(b"\x04\0\x48\x48\x48\x02\0\0", b"\x01"));
        assert_eq!(capsule_cmd(sqe, 0x1234, Sgl::Transport(512))[..], expected(b"\x04\0\x48\0\x48\0\0\0", b"\x5a"));
    }

    #[test]
    fn an_h2c_data_repeats_the_fields_of_its_r2t() {
        let r2t = b"\x09\0\x18\0\x18\0\0\0\x02\x01\x04\x03\0\x10\0\0\0\0\x02\0\0\0\0\0";
        assert_eq!(Pdu::decode(r2t), Some(Pdu::R2T { cccid: 0x0102, ttag: 0x0304, r2to: 0x1000, r2tl: 0x2_0000 }));
        let expected = b"\x06\x04\x18\x18\x18\0\x02\0\x02\x01\x04\x03\0\x10\0\0\0\0\x02\0\0\0\0\0";
        assert_eq!(&h2c_data(0x0102, 0x0304, 0x1000, 0x2_0000), expected);
    }

    #[test]
    fn a_capsule_resp_gives_its_status_without_the_bits_around_it() {
        let mut pdu = *b"\x05\0\x18\0\x18\0\0\0\x01\x02\x03\x04\x05\x06\x07\x08\x09\0\x01\0\x34\x12\x05\x83";
        let expected = |dnr| Some(Pdu::CapsuleResp { cid: 0x1234, status: 0x182, dnr, value: 0x0807_0605_0403_0201 });
        assert_eq!(Pdu::decode(&pdu), expected(true));
        pdu[23] = 0x73;
        assert_eq!(Pdu::decode(&pdu), expected(false));
    }

    #[test]
    fn the_data_of_a_c2h_data_starts_at_pdo() {
        let expected = |success, data| Some(Pdu::C2HData { cccid: 0x0102, datao: 0x1000, datal: 3, success, data });
        assert_eq!(Pdu::decode(DATA), expected(true, &b"abc"[..]));
        let with_pdo_beyond_the_end = [b"\x07\x04\x18\x20", &DATA[4..]].concat();
        assert_eq!(Pdu::decode(&with_pdo_beyond_the_end), expected(false, &[]));
    }

    #[test]
    fn only_a_controllers_pdus_decode() {
        assert_eq!(Pdu::decode(&padded(b"\x01\0\x80\0\x80", 128)), Some(Pdu::ICResp));
        assert_eq!(Pdu::decode(&padded(b"\x03\0\x18\0\x18\0\0\0\x02", 24)), Some(Pdu::C2HTermReq { fes: 2 }));
        for pdu_type in [0x00, 0x02, 0x04, 0x06, 0x08, 0xff] {
            assert_eq!(Pdu::decode(&padded(&[pdu_type, 0, 24, 0, 24], 24)), None);
        }
        assert_eq!(Pdu::decode(&DATA[..23]), None);
    }

    #[test]
    fn a_pdu_is_split_off_once_it_is_whole() {
        assert!((0..DATA.len()).all(|length| split(&DATA[..length]).is_none()));
        assert_eq!(split(&[DATA, b"\x05\0"].concat()), Some((DATA, &b"\x05\0"[..])));
    }
}
