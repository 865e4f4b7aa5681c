//! The hosts that the subsystems admit, and their secrets. Both can change while hosts are connected.
//!
//! SPDK's own keyring reads a file at each use, on a reactor. Our keyring keeps the text in SPDK's record of the key.

use std::collections::BTreeMap;
use std::ffi::{CString, c_int, c_void};
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use super::namespaces::{pause, resume};
use super::{Target, wait, with_code};
use crate::spdk::{Failure, Result, c_string, check, log, sys};
use crate::wire::nvme::MAX_NQN_BYTES;

/// A secret's text, ended by zeros.
type Text = [u8; TEXT_BYTES];
const TEXT_BYTES: usize = 128;

/// A host that is admitted, with its secrets in the text forms of the NVMe specifications.
#[derive(Clone, PartialEq, Eq)]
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
        // SAFETY: `Key::new` passes a `Text`, and the key has room for one.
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

/// A secret in SPDK's keyring, by its name there.
struct Key(CString);

impl Key {
    fn new(secret: &str) -> Result<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = c_string(&format!("key{}", NEXT.fetch_add(1, Ordering::Relaxed)))?;
        let mut text: Text = [0; TEXT_BYTES];
        let room = text.get_mut(..secret.len()).ok_or_else(|| Failure("a secret is too long".into()))?;
        room.copy_from_slice(secret.as_bytes());
        let size = size_of::<sys::spdk_key_opts>();
        let options = sys::spdk_key_opts { size, name: name.as_ptr(), module: module(), ctx: text.as_mut_ptr().cast() };
        // SAFETY: the module is never freed, and the name and the text are copied.
        check(unsafe { sys::spdk_keyring_add_key(&options) }, "cannot keep a secret").map(|()| Self(name))
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        // SAFETY: the key was added by this module. SPDK frees it with its last reference.
        unsafe { sys::spdk_keyring_remove_key(self.0.as_ptr(), module()) };
    }
}

/// The hosts that are admitted, by NQN.
pub(super) type Admitted = BTreeMap<String, Keyed>;

pub(super) struct Keyed {
    host: Host,
    secret: Option<Key>,
    controller_secret: Option<Key>,
    tls_key: Option<Key>,
}

impl Keyed {
    fn new(host: &Host) -> Result<Self> {
        let [secret, controller_secret, tls_key] = [&host.secret, &host.controller_secret, &host.tls_key]
            .map(|text| text.as_deref().map(Key::new).transpose());
        Ok(Self { host: host.clone(), secret: secret?, controller_secret: controller_secret?, tls_key: tls_key? })
    }

    /// Lists the host in a subsystem that has not started, or is paused.
    fn add_to(&self, subsystem: *mut sys::spdk_nvmf_subsystem) -> Result<()> {
        const STAND_IN: &std::ffi::CStr = c"nqn.2026-12.invalid:stand-in";
        let nqn = c_string(&self.host.nqn)?;
        // The transport takes the name of a TLS key only as JSON.
        let json = self.tls_key.as_ref().map(|key| format!(r#"{{"psk":"{}"}}"#, key.0.to_string_lossy()));
        let mut json = json.unwrap_or_else(|| "{}".into()).into_bytes();
        let mut tokens = [sys::spdk_json_val::default(); 4];
        // SAFETY: the subsystem exists, and takes references of its own to the keys. The text has at most four tokens,
        // and outlives them. The newest host is the first, its name has room for any NQN, and no Connect is reading it.
        let code = unsafe {
            sys::spdk_json_parse(json.as_mut_ptr().cast(), json.len(), tokens.as_mut_ptr(), 4, ptr::null_mut(), 0);
            // Hosts reach discovery without their secrets.
            let get = |key: &Option<Key>| match key {
                Some(key) if !sys::spdk_nvmf_subsystem_is_discovery(subsystem) => {
                    sys::spdk_keyring_get_key(key.0.as_ptr())
                }
                _ => ptr::null_mut(),
            };
            let mut options = sys::spdk_nvmf_host_opts {
                size: size_of::<sys::spdk_nvmf_host_opts>(),
                params: tokens.as_ptr(),
                dhchap_key: get(&self.secret),
                dhchap_ctrlr_key: get(&self.controller_secret),
            };
            let mut code = sys::spdk_nvmf_subsystem_add_host_ext(subsystem, nqn.as_ptr(), &mut options);
            // SPDK lets a host connect under any name, and lists only names of the specification's two forms.
            if code != 0 && self.tls_key.is_none() && nqn.count_bytes() <= MAX_NQN_BYTES {
                code = sys::spdk_nvmf_subsystem_add_host_ext(subsystem, STAND_IN.as_ptr(), &mut options);
                if code == 0 {
                    let name = sys::spdk_nvmf_host_get_nqn(sys::spdk_nvmf_subsystem_get_first_host(subsystem));
                    ptr::copy_nonoverlapping(nqn.as_ptr(), name.cast_mut(), nqn.count_bytes() + 1);
                    log::take_cause();
                }
            }
            sys::spdk_keyring_put_key(options.dhchap_key);
            sys::spdk_keyring_put_key(options.dhchap_ctrlr_key);
            code
        };
        check(code, &format!("cannot admit the host {:?}", self.host.nqn))
    }
}

impl Target {
    /// Lists exactly these hosts in subsystems that have not started, or are paused. After a failure, no host is
    /// admitted that is not listed.
    pub(super) fn list_hosts(&mut self, hosts: &[Host], any_host: bool) -> Result<()> {
        let remove = |nqn: &str| {
            let Ok(nqn) = c_string(nqn) else { return };
            for &subsystem in &self.subsystems {
                // SAFETY: the subsystem exists. SPDK passes over a host that it does not list.
                unsafe { sys::spdk_nvmf_subsystem_remove_host(subsystem, nqn.as_ptr()) };
            }
        };
        let wanted: BTreeMap<_, _> = hosts.iter().map(|host| (&host.nqn, host)).collect();
        let is_outdated = |nqn: &String, keyed: &Keyed| wanted.get(nqn) != Some(&&keyed.host);
        self.hosts.iter().filter(|(nqn, keyed)| is_outdated(nqn, keyed)).for_each(|(nqn, _)| remove(nqn));
        self.hosts.retain(|nqn, keyed| !is_outdated(nqn, keyed));
        let mut outcome = Ok(());
        for host in hosts {
            if !self.hosts.contains_key(&host.nqn) {
                let add = |keyed: Keyed| self.subsystems.iter().try_for_each(|&it| keyed.add_to(it)).map(|()| keyed);
                let keyed = Keyed::new(host).and_then(add).inspect_err(|_| remove(&host.nqn));
                outcome = outcome.and(keyed.map(|keyed| _ = self.hosts.insert(host.nqn.clone(), keyed)));
            }
        }
        for &subsystem in &self.subsystems {
            // SAFETY: the subsystem exists. Discovery takes anyone, and tells each of the subsystems that admit it.
            unsafe {
                let is_open = any_host && outcome.is_ok() || sys::spdk_nvmf_subsystem_is_discovery(subsystem);
                sys::spdk_nvmf_subsystem_set_allow_any_host(subsystem, is_open);
            }
        }
        outcome
    }

    /// Changes who may connect from now on. No Connect meets the moment between a host's old secrets and its new ones.
    pub async fn admit(&mut self, hosts: &[Host], any_host: bool) -> Result<()> {
        let (subsystems, mut outcome) = (self.subsystems.clone(), Ok(()));
        log::take_cause();
        for &subsystem in &subsystems {
            outcome = outcome.and(pause(subsystem, 0).await);
        }
        outcome = outcome.and_then(|()| self.list_hosts(hosts, any_host));
        for &subsystem in &subsystems {
            outcome = outcome.and(resume(subsystem).await);
        }
        outcome
    }

    /// Starts to close all connections of a host, but those for discovery.
    pub async fn disconnect(&self, nqn: &str) -> Result<()> {
        let nqn = c_string(nqn)?;
        for &subsystem in &self.subsystems[..2] {
            // SAFETY: the subsystem exists, and the name is copied. The callback is called only if the work has begun.
            let code = wait(|reply| unsafe {
                match sys::spdk_nvmf_subsystem_disconnect_host(subsystem, nqn.as_ptr(), Some(with_code), reply) {
                    0 => {}
                    code => with_code(reply, code),
                }
            });
            check(code.await, "cannot disconnect a host")?;
        }
        Ok(())
    }
}
