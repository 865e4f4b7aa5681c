//! Names what a device already holds, so that `format` can say what it would destroy.
//!
//! Safety does not rest on the list: anything but zeros counts as somebody's data.

/// How much of a device's start [`foreign_contents`] wants. ZFS's first uberblocks reach furthest.
pub const HEAD_BYTES: usize = 256 << 10;

/// Each signature's offset, magic and name. A boot sector may stand before any of the other signatures, so the MBR
/// comes last.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
    (0, b"QFI\xfb", "a qcow2 disk image"),
    (0, b"KDMV", "a VMDK disk image"),
    (0, b"vhdxfile", "a VHDX disk image"),
    (0, b"bluestore block device", "a Ceph BlueStore OSD"),
    (0, b"\xfc\x4e\x2b\xa9", "a member of an md RAID array"),
    (4096, b"\xfc\x4e\x2b\xa9", "a member of an md RAID array"),
    (4096 + 24, b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca", "a bcache device"),
    (4096 + 24, b"\xc6\x85\x73\xf6\x66\xce\x90\xa9", "a bcachefs file system"),
    (0, b"LABELONE", "an LVM physical volume"),
    (512, b"LABELONE", "an LVM physical volume"),
    (1024, b"LABELONE", "an LVM physical volume"),
    (1536, b"LABELONE", "an LVM physical volume"),
    (0, b"XFSB", "an XFS file system"),
    (0, b"hsqs", "a SquashFS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (3, b"-FVE-FS-", "a BitLocker encrypted volume"),
    (32, b"NXSB", "an APFS container"),
    (54, b"FAT1", "a FAT file system"),
    (82, b"FAT32   ", "a FAT file system"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS file system"),
    ((32 << 10) + 1, b"CD001", "an ISO 9660 image"),
    ((64 << 10) + 64, b"_BHRfS_M", "a btrfs file system"),
    // The magic of swap space ends the first page, whose size is that of the machine that made it.
    ((4 << 10) - 10, b"SWAPSPACE2", "swap space"),
    ((16 << 10) - 10, b"SWAPSPACE2", "swap space"),
    ((64 << 10) - 10, b"SWAPSPACE2", "swap space"),
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (1024 + 56, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (510, b"\x55\xaa", "an MBR partition table"),
];

/// What the first bytes of a device hold, worded to follow "it holds". `None` means that they are all zero.
pub fn foreign_contents(head: &[u8]) -> Option<&'static str> {
    let has = |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    if let Some((.., name)) = SIGNATURES.iter().find(|(offset, magic, _)| has(*offset, magic)) {
        return Some(name);
    }
    // Any entry of the uberblock ring may be the only one in use, in either byte order.
    let uberblock = [0x00ba_b10c_u64.to_le_bytes(), 0x00ba_b10c_u64.to_be_bytes()];
    if (128 << 10..HEAD_BYTES).step_by(1024).any(|offset| uberblock.iter().any(|magic| has(offset, magic))) {
        return Some("a member of a ZFS pool");
    }
    head.iter().any(|&byte| byte != 0).then_some("data of an unknown kind")
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    fn made_by(tool: &str) -> Option<&'static str> {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(8 << 20).unwrap();
        let output = Command::new(tool).env("PATH", "/usr/sbin:/sbin").arg(file.path()).output().expect(tool);
        assert!(output.status.success(), "{output:?}");
        foreign_contents(&std::fs::read(file.path()).unwrap()[..HEAD_BYTES])
    }

    fn with(parts: &[(usize, &[u8])]) -> Option<&'static str> {
        let mut head = vec![0; HEAD_BYTES];
        for (offset, bytes) in parts {
            head[*offset..][..bytes.len()].copy_from_slice(bytes);
        }
        foreign_contents(&head)
    }

    #[test]
    fn the_output_of_real_tools_is_named() {
        assert_eq!(made_by("mkfs.ext2"), Some("an ext2, ext3 or ext4 file system"));
        assert_eq!(made_by("mkfs.ext4"), Some("an ext2, ext3 or ext4 file system"));
        assert_eq!(made_by("mkswap"), Some("swap space"));
    }

    #[test]
    fn a_boot_sector_does_not_hide_what_follows_it() {
        let boot = (510, &b"\x55\xaa"[..]);
        assert_eq!(with(&[boot]), Some("an MBR partition table"));
        assert_eq!(with(&[boot, (4096, b"EFI PART")]), Some("a GPT partition table"));
        assert_eq!(with(&[boot, (3, b"NTFS    ")]), Some("an NTFS file system"));
    }

    #[test]
    fn only_zeros_count_as_empty() {
        assert_eq!(with(&[]), None);
        assert_eq!(foreign_contents(&[]), None);
        assert_eq!(with(&[(132 << 10, b"\x0c\xb1\xba")]), Some("a member of a ZFS pool"));
        assert_eq!(with(&[(HEAD_BYTES - 1, b"x")]), Some("data of an unknown kind"));
        assert_eq!(foreign_contents(b"x"), Some("data of an unknown kind"));
    }
}
