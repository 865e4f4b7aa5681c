//! Sends what SPDK and DPDK log to `tracing`, at debug level: they call it an error whenever a host hangs up.
//!
//! The functions of both libraries return little more than "failed", so each thread also keeps the first error that it
//! logged, for the [`Failure`](super::Failure) that follows.

use std::cell::RefCell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::{ptr, slice};

use super::sys;

thread_local! {
    static CAUSE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// The first error logged on this thread since the last call.
pub fn take_cause() -> Option<String> {
    CAUSE.take()
}

/// Takes over both libraries' logs. Any call to SPDK before this one would log to standard output and syslog.
pub fn capture() {
    let functions = sys::cookie_io_functions_t { write: Some(from_dpdk), ..Default::default() };
    // SAFETY: both callbacks may run on any thread, and the stream is never closed while DPDK uses it.
    unsafe {
        sys::spdk_log_open(Some(from_spdk));
        sys::rte_openlog_stream(sys::fopencookie(ptr::null_mut(), c"w".as_ptr(), functions));
    }
}

fn record(text: &str, is_error: bool) {
    let text = text.trim().trim_end_matches('.');
    tracing::debug!(target: "spdk", "{text}");
    if is_error {
        // DPDK logs from a destructor too, when the thread's storage is gone.
        let _ = CAUSE.try_with(|cause| _ = cause.borrow_mut().get_or_insert_with(|| text.to_owned()));
    }
}

pub unsafe extern "C" fn from_spdk(
    level: c_int,
    file: *const c_char,
    _line: c_int,
    _function: *const c_char,
    format: *const c_char,
    arguments: *mut sys::__va_list_tag,
) {
    let mut text = [0; 512];
    // SAFETY: SPDK passes a format with its arguments, and `vsnprintf` ends the text within the buffer.
    let text = unsafe {
        sys::vsnprintf(text.as_mut_ptr(), text.len() as _, format, arguments);
        CStr::from_ptr(text.as_ptr())
    };
    // Only root may listen for drives being plugged in. SPDK logs the refusal as an error, but it causes no failure.
    // SAFETY: SPDK passes the name of a source file, or none.
    let is_harmless = !file.is_null() && unsafe { CStr::from_ptr(file) }.to_bytes().ends_with(b"pci_event.c");
    record(&text.to_string_lossy(), level == sys::SPDK_LOG_ERROR && !is_harmless);
}

unsafe extern "C" fn from_dpdk(_cookie: *mut c_void, bytes: *const c_char, length: usize) -> sys::__ssize_t {
    // SAFETY: the C library passes the bytes that were written to the stream.
    let text = String::from_utf8_lossy(unsafe { slice::from_raw_parts(bytes.cast(), length) });
    // The stream carries no level.
    let lower = text.to_lowercase();
    record(&text, ["cannot", "couldn't", "fail", "not enough"].iter().any(|word| lower.contains(word)));
    length as _
}
