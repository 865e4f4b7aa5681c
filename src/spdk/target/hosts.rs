//! The hosts that a subsystem admits, and their secrets.
//!
//! SPDK's own keyring reads a file at each use, on a reactor. Our keyring keeps the text in SPDK's record of the key.

use std::ffi::{CString, c_int, c_void};
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};

use crate::spdk::{Failure, Result, c_string, check, sys};

/// A secret's text, ended by zeros.
type Text = [u8; TEXT_BYTES];
const TEXT_BYTES: usize = 128;

/// A host that is admitted, with its secrets in the text forms of the NVMe specifications.
pub struct Host {
    pub nqn: String,
    pub secret: Option<String>,
    pub controller_secret: Option<String>,
    pub tls_key: Option<String>,
}

fn module() -> *mut sys::spdk_keyring_module {
    extern "C" fn size() -> usize {
        size_of::<Text>()
    }
    unsafe extern "C" fn add(key: *mut sys::spdk_key, text: *mut c_void) -> c_int {
        // SAFETY: `Keys::add` passes a `Text`, and the key has room for one.
        unsafe { sys::spdk_key_get_ctx(key).cast::<Text>().write(*text.cast()) };
        0
    }
    unsafe extern "C" fn remove(key: *mut sys::spdk_key) {
        // SAFETY: the key holds a `Text`.
        unsafe { sys::spdk_key_get_ctx(key).cast::<Text>().write_volatile([0; TEXT_BYTES]) };
    }
    unsafe extern "C" fn get(key: *mut sys::spdk_key, buffer: *mut c_void, room: c_int) -> c_int {
        // SAFETY: the key holds a `Text`, and no more is copied than the buffer has room for.
        unsafe {
            let text = &*sys::spdk_key_get_ctx(key).cast::<Text>();
            let length = text.iter().take(room as usize).take_while(|&&byte| byte != 0).count();
            ptr::copy_nonoverlapping(text.as_ptr(), buffer.cast(), length);
            length as c_int
        }
    }
    static MODULE: OnceLock<AtomicPtr<sys::spdk_keyring_module>> = OnceLock::new();
    let module = MODULE.get_or_init(|| {
        AtomicPtr::new(Box::into_raw(Box::new(sys::spdk_keyring_module {
            name: c"wearless".as_ptr(),
            get_ctx_size: Some(size),
            add_key: Some(add),
            remove_key: Some(remove),
            get_key: Some(get),
            ..Default::default()
        })))
    });
    module.load(Ordering::Relaxed)
}

/// The keys that the target has put in SPDK's keyring, by name.
#[derive(Default)]
pub(super) struct Keys(Vec<CString>);

impl Keys {
    fn add(&mut self, secret: &str) -> Result<&CString> {
        let (name, mut text): (_, Text) = (c_string(&format!("key{}", self.0.len()))?, [0; TEXT_BYTES]);
        let room = text.get_mut(..secret.len()).ok_or_else(|| Failure("a secret is too long".into()))?;
        room.copy_from_slice(secret.as_bytes());
        let size = size_of::<sys::spdk_key_opts>();
        let options = sys::spdk_key_opts { size, name: name.as_ptr(), module: module(), ctx: text.as_mut_ptr().cast() };
        // SAFETY: the module is never freed, and the name and the text are copied.
        check(unsafe { sys::spdk_keyring_add_key(&options) }, "cannot keep a secret")?;
        self.0.push(name);
        Ok(self.0.last().expect("the name has just been added"))
    }

    /// `authenticate` is false for discovery, which hosts reach without their secrets.
    pub fn admit(&mut self, subsystem: *mut sys::spdk_nvmf_subsystem, host: &Host, authenticate: bool) -> Result<()> {
        let nqn = c_string(&host.nqn)?;
        let mut keep = |secret: Option<&String>| secret.map(|secret| self.add(secret).cloned()).transpose();
        let secret = keep(host.secret.as_ref().filter(|_| authenticate))?;
        let controller_secret = keep(host.controller_secret.as_ref().filter(|_| authenticate))?;
        // The transport takes the name of a TLS key only as JSON.
        let json = keep(host.tls_key.as_ref())?.map(|name| format!(r#"{{"psk":"{}"}}"#, name.to_string_lossy()));
        let mut json = json.unwrap_or_else(|| "{}".into()).into_bytes();
        let mut tokens = [sys::spdk_json_val::default(); 4];
        // SAFETY: the subsystem exists, and takes references of its own to the keys. The text has at most four tokens,
        // and outlives them.
        let code = unsafe {
            sys::spdk_json_parse(json.as_mut_ptr().cast(), json.len(), tokens.as_mut_ptr(), 4, ptr::null_mut(), 0);
            let get = |name: &Option<CString>| {
                name.as_ref().map_or(ptr::null_mut(), |name| sys::spdk_keyring_get_key(name.as_ptr()))
            };
            let mut options = sys::spdk_nvmf_host_opts {
                size: size_of::<sys::spdk_nvmf_host_opts>(),
                params: tokens.as_ptr(),
                dhchap_key: get(&secret),
                dhchap_ctrlr_key: get(&controller_secret),
            };
            let code = sys::spdk_nvmf_subsystem_add_host_ext(subsystem, nqn.as_ptr(), &mut options);
            sys::spdk_keyring_put_key(options.dhchap_key);
            sys::spdk_keyring_put_key(options.dhchap_ctrlr_key);
            code
        };
        check(code, &format!("cannot admit the host {}", host.nqn))
    }
}

impl Drop for Keys {
    fn drop(&mut self) {
        for name in &self.0 {
            // SAFETY: the key was added by this module. SPDK frees it with its last reference.
            unsafe { sys::spdk_keyring_remove_key(name.as_ptr(), module()) };
        }
    }
}
