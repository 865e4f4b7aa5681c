//! How users spell a drive's address.

use super::NvmeAddress;
use crate::base::error::{Error, Result};
use crate::wire::nvme::MAX_NQN_BYTES;

/// Reads `0000:01:00.0`, `01:00.0` or `tcp://127.0.0.1:4420/nqn...`. No name is looked up.
pub fn parse_nvme_address(text: &str) -> Result<NvmeAddress> {
    let wrong = |why: &str| Error::Invalid(format!("{text:?} is not the address of an NVMe drive: {why}"));
    let Some(remote) = text.strip_prefix("tcp://") else {
        return pci_function(text).map(NvmeAddress::Pcie).ok_or_else(|| {
            wrong("write a PCIe address such as 0000:01:00.0, or a target such as tcp://127.0.0.1:4420/nqn.2026-12.org.example:disk")
        });
    };
    let (socket, nqn) = remote.split_once('/').unwrap_or((remote, ""));
    let socket =
        socket.parse().map_err(|_| wrong("after tcp:// write an IP address and a port, such as 127.0.0.1:4420"))?;
    if !nqn.starts_with("nqn.") || nqn.len() > MAX_NQN_BYTES || nqn.contains(char::is_control) {
        return Err(wrong(
            "after the port write a slash and the NQN, which starts with \"nqn.\" and has at most 223 bytes",
        ));
    }
    Ok(NvmeAddress::Tcp { socket, nqn: nqn.into() })
}

fn pci_function(text: &str) -> Option<String> {
    let number = |digits: &str, most: u32| {
        let value = u32::from_str_radix(digits, 16).ok()?;
        (value <= most && !digits.starts_with('+')).then_some(value)
    };
    let (rest, function) = text.rsplit_once('.')?;
    let (rest, device) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    let (domain, bus) = (number(domain, u32::MAX)?, number(bus, 0xff)?);
    Some(format!("{domain:04x}:{bus:02x}:{:02x}.{}", number(device, 0x1f)?, number(function, 7)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pcie_addresses_get_the_kernels_spelling() {
        for text in ["0000:0a:1f.7", "0A:1F.7", "0:a:1f.7"] {
            assert_eq!(parse_nvme_address(text), Ok(NvmeAddress::Pcie("0000:0a:1f.7".into())));
        }
    }

    #[test]
    fn an_nqn_may_hold_slashes_and_colons() {
        let expected = NvmeAddress::Tcp { socket: "[::1]:4420".parse().unwrap(), nqn: "nqn.2026-12.a:b/c".into() };
        assert_eq!(parse_nvme_address("tcp://[::1]:4420/nqn.2026-12.a:b/c"), Ok(expected));
    }

    #[test]
    fn a_wrong_address_says_which_part_is_wrong() {
        for (text, hint) in [
            ("/dev/nvme0n1", "PCIe address"),
            ("0000:01:20.0", "PCIe address"),
            ("0000:01:00.8", "PCIe address"),
            ("tcp://127.0.0.1/nqn.a", "and a port"),
            ("tcp://127.0.0.1:4420", "the NQN"),
        ] {
            let message = parse_nvme_address(text).unwrap_err().to_string();
            assert!(message.contains(text) && message.contains(hint), "{message}");
        }
    }
}
