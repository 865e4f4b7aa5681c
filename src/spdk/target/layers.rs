//! What the target stands on: SPDK's buffer pools, its checksum engine and its block layer, each cut down to size.
//!
//! The layers start with the target and not with SPDK, so a process that exports nothing does not pay for them.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{bdev, wait, with_code, without_code};
use crate::spdk::{Failure, Result, check, sys};
use crate::wire::kv;

/// The longest transfer of one command, and the size of a large buffer.
pub const MAX_TRANSFER: u32 = kv::MAX_TRANSFER as u32;
const SMALL_BUFFER: u32 = 8 << 10;

/// The pools of RDMA. TCP leaves them untouched, and one host takes about as much from [`buffers`](super::buffers).
pub const LARGE_BUFFERS_PER_CORE: u32 = 32;
const SMALL_BUFFERS_PER_CORE: u32 = 256;

/// The block layer needs one I/O descriptor for each command that arrives in one round of polling.
const IOS_PER_CORE: u32 = 1024;

/// The memory in the buffer pools and the pool of I/O descriptors.
pub fn pool_bytes(cores: usize) -> usize {
    let buffers = LARGE_BUFFERS_PER_CORE * MAX_TRANSFER + SMALL_BUFFERS_PER_CORE * SMALL_BUFFER;
    cores * (buffers as usize + IOS_PER_CORE as usize * size_of::<sys::spdk_bdev_io>())
}

static IN_USE: AtomicBool = AtomicBool::new(false);

/// Which of the layers are up.
#[derive(Default)]
pub struct Layers {
    claimed: bool,
    buffers: bool,
    checksums: bool,
    blocks: bool,
}

impl Layers {
    pub async fn start(&mut self, cores: usize) -> Result<()> {
        if IN_USE.swap(true, Ordering::Relaxed) {
            return Err(Failure("this process already runs a target".into()));
        }
        self.claimed = true;
        let cores = cores as u32;

        let mut buffers = sys::spdk_iobuf_opts::default();
        // SAFETY: this is the application thread, the pools are down, and the size is that of the struct.
        unsafe {
            sys::spdk_iobuf_get_opts(&mut buffers, size_of_val(&buffers));
            buffers.small_bufsize = SMALL_BUFFER;
            buffers.large_bufsize = MAX_TRANSFER;
            buffers.small_pool_count = (SMALL_BUFFERS_PER_CORE * cores).into();
            buffers.large_pool_count = (LARGE_BUFFERS_PER_CORE * cores).into();
            check(sys::spdk_iobuf_set_opts(&buffers), "cannot size the buffer pools")?;
            check(sys::spdk_iobuf_initialize(), "there is no memory for the buffer pools")?;
        }
        self.buffers = true;

        // Only data digests use the checksum engine, and they need neither sequences nor buffers.
        let mut checksums = sys::spdk_accel_opts::default();
        // SAFETY: this is the application thread, the checksum engine is down, and the size is that of the struct.
        unsafe {
            sys::spdk_accel_get_opts(&mut checksums, size_of_val(&checksums));
            (checksums.small_cache_size, checksums.large_cache_size) = (0, 0);
            (checksums.sequence_count, checksums.buf_count) = (16, 16);
            check(sys::spdk_accel_set_opts(&checksums), "cannot size the checksum engine")?;
            check(sys::spdk_accel_initialize(), "cannot start the checksum engine")?;
        }
        self.checksums = true;

        bdev::register_module();
        let mut blocks = sys::spdk_bdev_opts::default();
        // SAFETY: this is the application thread, the block layer is down, and the size is that of the struct.
        unsafe {
            sys::spdk_bdev_get_opts(&mut blocks, size_of_val(&blocks));
            blocks.bdev_io_pool_size = IOS_PER_CORE * cores - 1;
            blocks.bdev_auto_examine = false;
            (blocks.iobuf_small_cache_size, blocks.iobuf_large_cache_size) = (0, 0);
            check(sys::spdk_bdev_set_opts(&mut blocks), "cannot size the block layer")?;
        }
        // SAFETY: the layers below the block layer are up, and SPDK calls back once.
        let code = wait(|reply| unsafe { sys::spdk_bdev_initialize(Some(with_code), reply) }).await;
        self.blocks = true;
        check(code, "cannot start the block layer")
    }

    pub async fn stop(self) {
        if self.blocks {
            // SAFETY: the block layer is up, nothing above it is, and SPDK calls back once.
            wait(|reply| unsafe { sys::spdk_bdev_finish(Some(without_code), reply) }).await;
        }
        if self.checksums {
            // SAFETY: the checksum engine is up, nothing above it is, and SPDK calls back once.
            wait(|reply| unsafe { sys::spdk_accel_finish(Some(without_code), reply) }).await;
        }
        if self.buffers {
            // SAFETY: the buffer pools are up, nothing above them is, and SPDK calls back once.
            wait(|reply| unsafe { sys::spdk_iobuf_finish(Some(without_code), reply) }).await;
        }
        if self.claimed {
            IN_USE.store(false, Ordering::Relaxed);
        }
    }
}
