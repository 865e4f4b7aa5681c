//! Our block device module, which hands each command to the core's [`Service`](super::Service) as one [`Io`].
//!
//! Nothing is split or emulated by SPDK's block layer, and every `Io` completes exactly once.

use std::ffi::{CString, c_int, c_void};
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};

use super::{CommandSet, Connection, pending_connections, service, transport, wait, with_code};
use crate::spdk::{Command, Result, c_string, check, sys};
use crate::wire::Status;
use crate::wire::nvme::nvm::FORCE_UNIT_ACCESS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NamespaceId {
    pub set: CommandSet,
    pub nsid: u32,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Namespace {
    pub id: NamespaceId,
    /// The NQNs of the only hosts that see the namespace. Without a list, every host that is admitted sees it.
    pub hosts: Option<Vec<String>>,
    pub block_bytes: u32,
    /// The number of blocks, which is 0 in a key-value namespace.
    pub blocks: u64,
    /// The unit in which space is written and freed.
    pub physical_block_bytes: u32,
    /// The namespace's UUID, which serves as its NGUID too.
    pub uuid: [u8; 16],
    pub eui64: [u8; 8],
}

pub enum Operation {
    /// A read whose blocks lie within the namespace, and fit in the command's buffer.
    Read {
        block: u64,
        blocks: u64,
    },
    /// A write whose blocks lie within the namespace, and are in the command's buffer.
    Write {
        block: u64,
        blocks: u64,
        force_unit_access: bool,
    },
    Flush,
    /// Any other I/O command, Dataset Management and Write Zeroes among them. Nothing about it has been checked.
    Other(Command),
}

/// A command that a host is waiting for. The command stays on the core that it came to, and fails if it is dropped.
pub struct Io {
    raw: NonNull<sys::spdk_bdev_io>,
    status: Status,
    /// The completion's first dword.
    value: u32,
}

impl Io {
    fn raw(&self) -> &sys::spdk_bdev_io {
        // SAFETY: the command is ours until it is completed.
        unsafe { self.raw.as_ref() }
    }

    pub fn namespace(&self) -> NamespaceId {
        // SAFETY: a device outlives its commands, and `Device::register` made its context a `Parts`.
        unsafe { (*(*self.raw().bdev).ctxt.cast::<Parts>()).id }
    }

    /// The queue pair of an [`Operation::Write`] or [`Operation::Other`], which exists for as long as the command.
    fn pair(&self) -> *mut sys::spdk_nvmf_qpair {
        assert!([sys::SPDK_BDEV_IO_TYPE_WRITE, sys::SPDK_BDEV_IO_TYPE_NVME_IOV_MD].contains(&self.raw().type_.into()));
        // SAFETY: only the target submits these types, with the request as the argument, which outlives the command.
        unsafe { (*sys::spdk_bdev_io_get_cb_arg(self.raw.as_ptr()).cast::<sys::spdk_nvmf_request>()).qpair }
    }

    /// The connection of an [`Operation::Write`] or [`Operation::Other`].
    pub fn connection(&self) -> Connection {
        // SAFETY: the pair exists.
        unsafe { transport::connection(self.pair()) }
    }

    /// Whether the connection of an [`Operation::Write`] or [`Operation::Other`] is closing, so that no host will hear
    /// the answer.
    pub fn is_abandoned(&self) -> bool {
        // SAFETY: the pair exists.
        !unsafe { pending_connections::is_enabled(self.pair()) }
    }

    pub fn operation(&self) -> Operation {
        let raw = self.raw();
        // SAFETY: the type says which member of the union is set, and a command has 64 bytes.
        unsafe {
            let range = || (raw.u.bdev.offset_blocks, raw.u.bdev.num_blocks);
            match raw.type_.into() {
                sys::SPDK_BDEV_IO_TYPE_READ => Operation::Read { block: range().0, blocks: range().1 },
                sys::SPDK_BDEV_IO_TYPE_WRITE => {
                    let force_unit_access = raw.u.bdev.nvme_cdw12.raw & FORCE_UNIT_ACCESS != 0;
                    Operation::Write { block: range().0, blocks: range().1, force_unit_access }
                }
                sys::SPDK_BDEV_IO_TYPE_FLUSH => Operation::Flush,
                sys::SPDK_BDEV_IO_TYPE_NVME_IOV_MD => {
                    let command = (&raw const raw.u.nvme_passthru.cmd).cast::<Command>().read_unaligned();
                    Operation::Other(transport::undisguise(command))
                }
                other => unreachable!("`submit` passes on no I/O of type {other}"),
            }
        }
    }

    /// The pieces of the command's buffer.
    fn pieces(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let raw = self.raw();
        // SAFETY: the type says which member of the union is set. The list and its buffers, which do not overlap, are
        // ours until the command is completed.
        unsafe {
            let (list, count) = match raw.type_.into() {
                sys::SPDK_BDEV_IO_TYPE_READ | sys::SPDK_BDEV_IO_TYPE_WRITE => (raw.u.bdev.iovs, raw.u.bdev.iovcnt),
                sys::SPDK_BDEV_IO_TYPE_NVME_IOV_MD => (raw.u.nvme_passthru.iovs, raw.u.nvme_passthru.iovcnt),
                _ => (ptr::null_mut(), 0),
            };
            let pieces = (0..count as usize).map(move |index| *list.add(index)).filter(|piece| piece.iov_len > 0);
            pieces.map(|piece| slice::from_raw_parts_mut(piece.iov_base.cast(), piece.iov_len))
        }
    }

    /// The size of the host's buffer.
    pub fn buffer_bytes(&mut self) -> usize {
        self.pieces().map(|piece| piece.len()).sum()
    }

    /// The first `length` bytes that the host sent, or all of them if there are fewer.
    pub fn data(&mut self, length: usize) -> Vec<u8> {
        let mut data = Vec::with_capacity(length);
        for piece in self.pieces() {
            data.extend_from_slice(&piece[..piece.len().min(length - data.len())]);
        }
        data
    }

    /// Succeeds with `data`. The host gets the whole buffer that it asked for, so the rest is zeroed.
    pub fn reply(mut self, mut data: &[u8]) {
        for piece in self.pieces() {
            let (filled, rest) = piece.split_at_mut(piece.len().min(data.len()));
            filled.copy_from_slice(data.split_off(..filled.len()).expect("the filled part is no longer than the data"));
            rest.fill(0);
        }
        self.status = Status::SUCCESS;
    }

    /// Sets the completion's first dword.
    pub fn with_value(mut self, value: u32) -> Self {
        self.value = value;
        self
    }

    /// Completes a command that has failed or returns no data. A buffer that goes to the host all the same is zeroed.
    pub fn complete(mut self, status: Status) {
        const TO_HOST: u8 = 1 << 1;
        let goes_to_host = || match self.operation() {
            Operation::Other(command) => command.opcode() & TO_HOST != 0,
            other => matches!(other, Operation::Read { .. }),
        };
        if status == Status::SUCCESS && goes_to_host() { self.reply(&[]) } else { self.status = status }
    }
}

impl Drop for Io {
    fn drop(&mut self) {
        let Status { kind, code } = self.status;
        // SAFETY: this is the only completion, and `Io` cannot leave the thread that it was submitted on.
        unsafe { sys::spdk_bdev_io_complete_nvme_status(self.raw.as_ptr(), self.value, kind.into(), code.into()) };
    }
}

/// Makes the module known to the block layer, which keeps it for good.
pub(super) fn register_module() -> *mut sys::spdk_bdev_module {
    extern "C" fn start() -> c_int {
        0
    }
    static MODULE: OnceLock<AtomicPtr<sys::spdk_bdev_module>> = OnceLock::new();
    let module = MODULE.get_or_init(|| {
        let module =
            sys::spdk_bdev_module { name: c"wearless".as_ptr(), module_init: Some(start), ..Default::default() };
        let module = Box::into_raw(Box::new(module));
        // SAFETY: the module is never freed, and the first call comes before the block layer starts.
        unsafe { sys::spdk_bdev_module_list_add(module) };
        module.into()
    });
    module.load(Ordering::Relaxed)
}

/// Everything that SPDK holds pointers to.
struct Parts {
    bdev: sys::spdk_bdev,
    functions: sys::spdk_bdev_fn_table,
    name: CString,
    id: NamespaceId,
}

/// A registered block device. The device is leaked unless it is unregistered.
pub(super) struct Device(*mut Parts);

impl Device {
    pub fn register(namespace: &Namespace) -> Result<Self> {
        let functions = sys::spdk_bdev_fn_table {
            destruct: Some(destruct),
            submit_request: Some(submit),
            io_type_supported: Some(supports),
            get_io_channel: Some(sys::spdk_get_io_channel),
            ..Default::default()
        };
        let bdev = sys::spdk_bdev {
            product_name: c"volume".as_ptr().cast_mut(),
            module: register_module(),
            write_cache: 1,
            blocklen: namespace.block_bytes,
            phys_blocklen: namespace.physical_block_bytes,
            blockcnt: namespace.blocks,
            ..Default::default()
        };
        let name = c_string(&format!("{:?}{}", namespace.id.set, namespace.id.nsid))?;
        let parts = Box::into_raw(Box::new(Parts { bdev, functions, name, id: namespace.id }));
        // SAFETY: this is the application thread, and the parts stay where they are until they are unregistered.
        unsafe {
            (*parts).bdev.ctxt = parts.cast();
            (*parts).bdev.name = (*parts).name.as_ptr().cast_mut();
            (*parts).bdev.fn_table = &raw const (*parts).functions;
            (*parts).bdev.uuid.u.raw = namespace.uuid;
            check(sys::spdk_bdev_register(&raw mut (*parts).bdev), "cannot register a namespace")?;
            sys::spdk_io_device_register(parts.cast(), Some(open_channel), Some(close_channel), 0, (*parts).bdev.name);
        }
        Ok(Self(parts))
    }

    /// Makes the device a namespace of a subsystem that has not started, or is paused.
    pub fn add_to(&self, subsystem: *mut sys::spdk_nvmf_subsystem, namespace: &Namespace) -> Result<()> {
        let mut options = sys::spdk_nvmf_ns_opts::default();
        let size = size_of_val(&options);
        // SAFETY: the device is registered, the subsystem exists, and the size is that of the struct.
        let nsid = unsafe {
            sys::spdk_nvmf_ns_opts_get_defaults(&mut options, size);
            options.nsid = namespace.id.nsid;
            options.no_auto_visible = namespace.hosts.is_some();
            options.eui64 = namespace.eui64;
            sys::spdk_nvmf_subsystem_add_ns_ext(subsystem, (*self.0).bdev.name, &options, size, ptr::null())
        };
        check((nsid == 0).into(), "cannot add a namespace")?;
        namespace.hosts.iter().flatten().try_for_each(|host| {
            // SAFETY: the subsystem has this namespace, and copies the name.
            let code = unsafe { sys::spdk_nvmf_ns_add_host(subsystem, nsid, c_string(host)?.as_ptr(), 0) };
            check(code, &format!("cannot show a namespace to {host}"))
        })
    }

    pub fn grow(&self, blocks: u64) -> Result<()> {
        // SAFETY: the device is registered, and this is the application thread.
        check(
            unsafe { sys::spdk_bdev_notify_blockcnt_change(&raw mut (*self.0).bdev, blocks) },
            "cannot grow a namespace",
        )
    }

    pub async fn unregister(self) {
        unsafe extern "C" fn free(parts: *mut c_void) {
            // SAFETY: SPDK has let go of the device and of its last channel.
            drop(unsafe { Box::from_raw(parts.cast::<Parts>()) });
        }
        // SAFETY: the device is registered, this is the application thread, and SPDK calls back once.
        wait(|reply| unsafe { sys::spdk_bdev_unregister(&raw mut (*self.0).bdev, Some(with_code), reply) }).await;
        // SAFETY: the device was registered under this address.
        unsafe { sys::spdk_io_device_unregister(self.0.cast(), Some(free)) };
    }
}

extern "C" fn destruct(_parts: *mut c_void) -> c_int {
    0
}

/// The block layer wants a channel for each thread. Our channels hold nothing.
extern "C" fn open_channel(_parts: *mut c_void, _channel: *mut c_void) -> c_int {
    0
}

extern "C" fn close_channel(_parts: *mut c_void, _channel: *mut c_void) {}

extern "C" fn supports(_parts: *mut c_void, kind: sys::spdk_bdev_io_type) -> bool {
    use sys::{SPDK_BDEV_IO_TYPE_FLUSH, SPDK_BDEV_IO_TYPE_NVME_IO, SPDK_BDEV_IO_TYPE_READ, SPDK_BDEV_IO_TYPE_WRITE};
    [SPDK_BDEV_IO_TYPE_READ, SPDK_BDEV_IO_TYPE_WRITE, SPDK_BDEV_IO_TYPE_FLUSH, SPDK_BDEV_IO_TYPE_NVME_IO]
        .contains(&kind)
}

extern "C" fn submit(_channel: *mut sys::spdk_io_channel, raw: *mut sys::spdk_bdev_io) {
    let mut io = Io { raw: NonNull::new(raw).expect("SPDK submits a command"), status: Status::NOT_READY, value: 0 };
    // Not every caller asks first which types are supported.
    match io.raw().type_.into() {
        // SPDK has delayed this command for want of memory, and its connection has closed. The host may have
        // reconnected since, and written to the same place again.
        sys::SPDK_BDEV_IO_TYPE_WRITE | sys::SPDK_BDEV_IO_TYPE_NVME_IOV_MD if io.is_abandoned() => {}
        sys::SPDK_BDEV_IO_TYPE_READ
        | sys::SPDK_BDEV_IO_TYPE_WRITE
        | sys::SPDK_BDEV_IO_TYPE_FLUSH
        | sys::SPDK_BDEV_IO_TYPE_NVME_IOV_MD => {
            if let Some(service) = service() {
                service.submit(io);
            }
        }
        // The target sends a reset when commands hold up a shutdown. Ours cannot be aborted, and end by themselves.
        sys::SPDK_BDEV_IO_TYPE_RESET => io.status = Status::SUCCESS,
        _ => io.complete(Status::INVALID_OPCODE),
    }
}
