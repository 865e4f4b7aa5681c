//! Our block device module, which takes each command from SPDK's block layer and hands it to the core's
//! [`Service`](super::Service) as an [`Io`].
//!
//! The block layer splits, emulates and keeps nothing. Its descriptors, which all hosts share, go back at once, so no
//! number of waiting commands uses them up. Nor does it know a namespace's size, or who may use it: the service does.

use std::cell::RefCell;
use std::ffi::{CString, c_int, c_void};
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};

use super::{CommandSet, Io, service, wait, with_code};
use crate::spdk::{Result, c_string, check, sys};
use crate::wire::Status;

/// The blocks that a device has at first, which are more than any volume has.
const BLOCKS: u64 = 1 << 48;

thread_local! {
    /// The descriptors whose commands have been taken. A descriptor that is completed during its submission costs a
    /// message.
    static SPENT: RefCell<Vec<*mut sys::spdk_bdev_io>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NamespaceId {
    pub set: CommandSet,
    pub nsid: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Namespace {
    pub id: NamespaceId,
    pub block_bytes: u32,
    /// The unit in which space is written and freed.
    pub physical_block_bytes: u32,
    /// The namespace's UUID, which serves as its NGUID too.
    pub uuid: [u8; 16],
    pub eui64: [u8; 8],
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
            blockcnt: BLOCKS,
            acwu: u16::MAX,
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
            options.eui64 = namespace.eui64;
            sys::spdk_nvmf_subsystem_add_ns_ext(subsystem, (*self.0).bdev.name, &options, size, ptr::null())
        };
        check((nsid == 0).into(), "cannot add a namespace")
    }

    /// Has SPDK tell hosts that the namespace has changed, which it does only for a device that has grown.
    pub fn touch(&self) -> Result<()> {
        // SAFETY: the device is registered, and this is the application thread.
        let code =
            unsafe { sys::spdk_bdev_notify_blockcnt_change(&raw mut (*self.0).bdev, (*self.0).bdev.blockcnt + 1) };
        check(code, "cannot announce a change to a namespace")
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
    kind == sys::SPDK_BDEV_IO_TYPE_NVME_IO || is_command(kind)
}

/// Whether the target submits I/O of this type, for one of its requests.
fn is_command(kind: sys::spdk_bdev_io_type) -> bool {
    matches!(
        kind,
        sys::SPDK_BDEV_IO_TYPE_READ
            | sys::SPDK_BDEV_IO_TYPE_WRITE
            | sys::SPDK_BDEV_IO_TYPE_FLUSH
            | sys::SPDK_BDEV_IO_TYPE_COMPARE_AND_WRITE
            | sys::SPDK_BDEV_IO_TYPE_NVME_IOV_MD
    )
}

unsafe extern "C" fn submit(_channel: *mut sys::spdk_io_channel, raw: *mut sys::spdk_bdev_io) {
    unsafe extern "C" fn free(raw: *mut sys::spdk_bdev_io, _: bool, _: *mut c_void) {
        // SAFETY: the block layer has finished with the descriptor.
        unsafe { sys::spdk_bdev_free_io(raw) }
    }
    // SAFETY: the descriptor is ours until it is completed, and `Device::register` made its device's context a `Parts`.
    // A command's argument is its request, which the target's callback would complete, and no longer does.
    let io = unsafe {
        let kind = (*raw).type_.into();
        if !is_command(kind) {
            // The target sends a reset when commands hold up a shutdown. Ours cannot be aborted, and end by themselves.
            let Status { kind, code } =
                if kind == sys::SPDK_BDEV_IO_TYPE_RESET { Status::SUCCESS } else { Status::INVALID_OPCODE };
            return sys::spdk_bdev_io_complete_nvme_status(raw, 0, kind.into(), code.into());
        }
        (*raw).internal.cb = Some(free);
        let request = NonNull::new(sys::spdk_bdev_io_get_cb_arg(raw).cast()).expect("the target passes its request");
        Io::take(request, (*(*(*raw).bdev).ctxt.cast::<Parts>()).id)
    };
    SPENT.with_borrow_mut(|spent| spent.push(raw));
    // SPDK may have delayed a command until its connection has closed, and the host has written that place again.
    if let Some(service) = service().filter(|_| !io.is_abandoned()) {
        service.submit(io);
    }
}

/// Gives this core's spent descriptors back. Doing so may let commands in that were waiting for one.
pub(super) fn release_descriptors() {
    while let Some(raw) = SPENT.with_borrow_mut(Vec::pop) {
        // SAFETY: this is the descriptor's only completion, on its own thread.
        unsafe { sys::spdk_bdev_io_complete(raw, sys::SPDK_BDEV_IO_STATUS_SUCCESS) };
    }
}
