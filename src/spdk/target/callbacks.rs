//! SPDK's callbacks as futures.

use std::ffi::{c_int, c_void};

use futures_channel::oneshot;

use crate::spdk::sys;

/// Starts an operation, which must pass the pointer that it is given to [`with_code`] or [`without_code`] once.
pub fn wait<S: FnOnce(*mut c_void)>(start: S) -> impl Future<Output = c_int> + use<S> {
    let (sender, receiver) = oneshot::channel::<c_int>();
    start(Box::into_raw(Box::new(sender)).cast());
    async { receiver.await.expect("the sender is dropped only by sending") }
}

pub unsafe extern "C" fn with_code(reply: *mut c_void, code: c_int) {
    // SAFETY: `wait` made this box for this one call.
    let sender = unsafe { Box::from_raw(reply.cast::<oneshot::Sender<c_int>>()) };
    // The reactors may be stopping, and the receiver gone.
    let _ = sender.send(code);
}

pub unsafe extern "C" fn without_code(reply: *mut c_void) {
    // SAFETY: the caller passes a pointer from `wait`, once, as `with_code` requires.
    unsafe { with_code(reply, 0) }
}

pub async fn change_state(
    subsystem: *mut sys::spdk_nvmf_subsystem,
    change: impl FnOnce(*mut sys::spdk_nvmf_subsystem, sys::spdk_nvmf_subsystem_state_change_done, *mut c_void) -> c_int,
) -> c_int {
    unsafe extern "C" fn changed(_: *mut sys::spdk_nvmf_subsystem, reply: *mut c_void, code: c_int) {
        // SAFETY: `reply` comes from `wait`.
        unsafe { with_code(reply, code) }
    }
    wait(|reply| match change(subsystem, Some(changed), reply) {
        0 => {}
        // SAFETY: the callback is called only if the change has begun.
        code => unsafe { with_code(reply, code) },
    })
    .await
}

/// Runs `work` on every core, one after the other.
pub async fn on_each_core<W: Fn() + Send + 'static>(work: W) {
    unsafe extern "C" fn visit<W: Fn()>(context: *mut c_void) {
        // SAFETY: the box lives until `finish`, and one core at a time uses it.
        unsafe { (*context.cast::<(W, *mut c_void)>()).0() }
    }
    unsafe extern "C" fn finish<W>(context: *mut c_void) {
        // SAFETY: this is the last use of the box, whose second half comes from `wait`.
        unsafe { without_code(Box::from_raw(context.cast::<(W, *mut c_void)>()).1) }
    }
    wait(|reply| {
        let context = Box::into_raw(Box::new((work, reply))).cast();
        // SAFETY: this is an SPDK thread, and the callbacks match the box.
        unsafe { sys::spdk_for_each_thread(Some(visit::<W>), context, Some(finish::<W>)) }
    })
    .await;
}
