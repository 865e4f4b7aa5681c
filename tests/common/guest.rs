//! A QEMU guest with an IOMMU, PCIe NVMe drives bound to VFIO, and no network. It runs one shell script and stops.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::process::Process;

/// The guest's CPUs take turns on one thread. With a thread for each, QEMU 10.0 has two races that need no Wearless:
///
/// - While one CPU maps or unmaps a PCIe drive's registers, as binding or resetting the drive does, another CPU's access
///   to its local APIC can go astray. QEMU then aborts in `iotlb_to_section`, or loses the write that ends an interrupt.
///   After such a loss the timer's vector stays in service, the CPU gets no more ticks, and Linux reports an RCU stall.
///   Switching a drive's memory decoding on and off in a loop, while the other CPUs sleep and wake, shows both.
/// - While one CPU patches the kernel's code, as flipping a static key does, another can die with `Oops: int3`.
const ACCELERATOR: &str = "tcg,thread=single";
/// An oops or an RCU stall ends the guest at once, so that the test fails with the kernel's report. `no_timer_check` skips
/// a test at boot that wants timer ticks within a fraction of a second, and panics when a busy host delays them.
const KERNEL_OPTIONS: &str = "console=ttyS0 quiet panic=-1 oops=panic sysctl.kernel.panic_on_rcu_stall=1 \
    no_timer_check intel_iommu=on hugepages=128 mitigations=off tsc=reliable";
const MODULES: [&str; 7] = ["vfio-pci", "vfio_iommu_type1", "crc32c_generic", "nvme", "nvme-tcp", "ext4", "raid1"];

#[derive(Clone, Copy)]
pub enum Drive {
    Conventional {
        block_bytes: u32,
    },
    /// Each zone holds three quarters of its size, and 14 may be active.
    Zns {
        zone_kib: u32,
    },
    /// With eight handles.
    Fdp {
        unit_kib: u32,
    },
}

pub struct Guest {
    folder: TempDir,
    kernel: PathBuf,
    devices: Vec<String>,
    drives: usize,
}

fn output_of(command: &mut Command) -> String {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let output = command.env("PATH", path).output().unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}"));
    assert!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn only_entry(folder: &Path, prefix: &str) -> String {
    let mut names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.find(|name| name.starts_with(prefix)).unwrap()
}

impl Guest {
    pub fn new() -> Self {
        let kernel = output_of(&mut Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/guest/provide.sh")));
        let guest =
            Self { folder: tempfile::tempdir().unwrap(), kernel: kernel.trim().into(), devices: vec![], drives: 0 };
        guest.copy(Path::new("/bin/busybox"), "/bin/busybox");
        std::os::unix::fs::symlink("busybox", guest.place("/bin/sh")).unwrap();
        guest.write("/init", include_str!("../guest/init.sh"));
        fs::set_permissions(guest.place("/init"), fs::Permissions::from_mode(0o755)).unwrap();
        // SPDK does not start without one.
        guest.write("/usr/lib/ssl/openssl.cnf", "");
        guest.write("/etc/nvme/hostnqn", "nqn.2026-12.test.example:guest\n");
        guest.write("/etc/nvme/hostid", "0b5f4c52-3e0d-4a57-8f0e-2d6c1a9b7e43\n");
        guest.add_modules();
        guest
    }

    fn add_modules(&self) {
        let version = only_entry(&self.kernel.join("lib/modules"), "");
        let mut modprobe = Command::new("modprobe");
        modprobe.arg("-d").arg(&self.kernel).args(["-S", &version, "--show-depends", "--all"]).args(MODULES);
        let mut list = String::new();
        for line in output_of(&mut modprobe).lines() {
            let ["insmod", module, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else { continue };
            let inside = format!("/lib/modules/{}", module.rsplit('/').next().unwrap());
            if !self.place(&inside).exists() {
                self.copy(Path::new(module), &inside);
                list += &format!("{inside}\n");
            }
        }
        self.write("/modules", &list);
    }

    /// Where a file of the guest's is gathered.
    fn place(&self, inside: &str) -> PathBuf {
        let path = self.folder.path().join("root").join(inside.trim_start_matches('/'));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn write(&self, inside: &str, text: &str) {
        fs::write(self.place(inside), text).unwrap();
    }

    pub fn copy(&self, file: &Path, inside: &str) {
        fs::copy(file, self.place(inside)).unwrap_or_else(|cause| panic!("cannot copy {file:?}: {cause}"));
    }

    /// Installs a program of this machine's, by path or by name, with its libraries. The guest's shell prefers its own
    /// commands, so scripts call it as `/usr/local/bin/NAME` if it has a namesake there.
    pub fn install(&self, program: impl AsRef<Path>, name: &str) {
        let found = output_of(Command::new("sh").args(["-c", r#"command -v "$0""#]).arg(program.as_ref()));
        let found = Path::new(found.trim());
        self.copy(found, &format!("/usr/local/bin/{name}"));
        for library in output_of(Command::new("ldd").arg(found)).split_whitespace().filter(|word| word.starts_with('/'))
        {
            self.copy(Path::new(library), library);
        }
    }

    /// Plugs in an empty drive, whose namespace is 1, and returns its PCIe address.
    pub fn add_drive(&mut self, drive: Drive, bytes: u64) -> String {
        self.drives += 1;
        let id = self.drives;
        File::create(self.folder.path().join(format!("drive{id}.img"))).unwrap().set_len(bytes).unwrap();
        let (subsystem, namespace, block_bytes) = match drive {
            Drive::Conventional { block_bytes } => (String::new(), String::new(), block_bytes),
            Drive::Zns { zone_kib } => {
                let size = format!("zoned.zone_size={zone_kib}K,zoned.zone_capacity={}K", zone_kib / 4 * 3);
                (String::new(), format!(",zoned=on,{size},zoned.max_open=14,zoned.max_active=14"), 4096)
            }
            Drive::Fdp { unit_kib } => {
                (format!(",fdp=on,fdp.runs={unit_kib}K,fdp.nrg=1,fdp.nruh=8"), ",fdp.ruhs=0-7".into(), 4096)
            }
        };
        let blocks = format!("logical_block_size={block_bytes},physical_block_size={block_bytes}");
        let slot = 0x10 + id;
        self.devices.extend([
            format!("-drive file=drive{id}.img,format=raw,if=none,id=image{id},cache=unsafe,discard=unmap"),
            format!("-device nvme-subsys,id=subsystem{id},nqn=subsystem{id}{subsystem}"),
            format!("-device nvme,id=drive{id},serial=drive{id},subsys=subsystem{id},addr={slot:x}"),
            format!("-device nvme-ns,bus=drive{id},drive=image{id},nsid=1,{blocks}{namespace}"),
        ]);
        format!("0000:00:{slot:02x}.0")
    }

    /// Runs the script with `sh -eux` on three CPUs, fails unless it succeeds, and returns the console's output.
    pub fn run(self, script: &str) -> String {
        self.write("/scenario.sh", script);
        let folder = self.folder.path();
        let pack = "find . | cpio --quiet --create --format=newc --owner=0:0 >../root.cpio";
        output_of(Command::new("sh").args(["-c", pack]).current_dir(folder.join("root")));

        let boot = self.kernel.join("boot");
        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.current_dir(folder).arg("-kernel").arg(boot.join(only_entry(&boot, "vmlinuz")));
        qemu.args(["-append", KERNEL_OPTIONS, "-accel", ACCELERATOR]);
        // No HPET, which reactors would read all the time.
        let machine = "-machine q35,kernel-irqchip=split,hpet=off -cpu max -smp 3 -m 1536 -initrd root.cpio \
            -nodefaults -nic none -display none -serial stdio -no-reboot -device intel-iommu,intremap=on,aw-bits=48";
        qemu.args(machine.split(' ')).args(self.devices.iter().flat_map(|device| device.split(' ')));
        let console = Process::spawn(&mut qemu, &folder.join("console.log")).finish();
        assert!(console.contains("scenario ended with status 0"), "{console}");
        console
    }
}
