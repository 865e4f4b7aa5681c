//! Adding, changing and removing namespaces while hosts are connected. SPDK tells the hosts when the subsystem resumes.
//!
//! A pause holds up the subsystem's admin commands, keep-alives among them, and the I/O of one namespace at most.

use super::bdev::{Device, Namespace, NamespaceId};
use super::{Target, change_state, on_each_core};
use crate::spdk::{Result, check, sys};

impl Target {
    /// Adds a namespace to a subsystem that has not started, or is paused.
    pub(super) fn attach(&mut self, namespace: &Namespace) -> Result<()> {
        let subsystem = self.subsystem(namespace.id.set);
        // SPDK keeps the device even if the namespace is refused, so it is listed first.
        self.devices.insert(namespace.id, Device::register(namespace)?);
        self.devices[&namespace.id].add_to(subsystem, namespace)
    }

    /// Adds a namespace, whose id must be free, to a running subsystem.
    pub async fn add(&mut self, namespace: &Namespace) -> Result<()> {
        let added = self.paused(namespace.id, |target| target.attach(namespace)).await;
        if added.is_err() {
            self.remove(namespace.id).await?;
        }
        added
    }

    /// Removes a namespace. The service must have finished the namespace's commands, or the pause lasts until it has.
    pub async fn remove(&mut self, id: NamespaceId) -> Result<()> {
        // SAFETY: the subsystem is paused. SPDK passes over an id that the subsystem does not have.
        let remove =
            |target: &mut Self| unsafe { sys::spdk_nvmf_subsystem_remove_ns(target.subsystem(id.set), id.nsid) };
        self.paused(id, |target| Ok(remove(target))).await?;
        if let Some(device) = self.devices.remove(&id) {
            device.unregister().await;
        }
        Ok(())
    }

    /// Tells hosts to identify a namespace anew. Its commands go on meanwhile.
    pub async fn announce(&mut self, id: NamespaceId) -> Result<()> {
        self.devices[&id].touch()?;
        // SPDK pauses and resumes by itself, from a message. Changes of state run in turn, so once that message has
        // been taken, a resume of ours ends only when no later pause of ours can be undone by SPDK's.
        on_each_core(|| {}).await;
        resume(self.subsystem(id.set)).await
    }

    async fn paused<T>(&mut self, id: NamespaceId, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let subsystem = self.subsystem(id.set);
        pause(subsystem, id.nsid).await?;
        let result = work(self);
        resume(subsystem).await.and(result)
    }
}

/// Holds up a subsystem's admin and fabrics commands, and those of the namespace `nsid` unless that is 0.
pub(super) async fn pause(subsystem: *mut sys::spdk_nvmf_subsystem, nsid: u32) -> Result<()> {
    // SAFETY: `change_state` passes a subsystem that exists, and a callback that matches its argument.
    let pause = |subsystem, done, reply| unsafe { sys::spdk_nvmf_subsystem_pause(subsystem, nsid, done, reply) };
    check(change_state(subsystem, pause).await, "cannot pause the subsystem")
}

pub(super) async fn resume(subsystem: *mut sys::spdk_nvmf_subsystem) -> Result<()> {
    // SAFETY: `change_state` passes a subsystem that exists, and a callback that matches its argument.
    let resume = |subsystem, done, reply| unsafe { sys::spdk_nvmf_subsystem_resume(subsystem, done, reply) };
    check(change_state(subsystem, resume).await, "cannot resume the subsystem")
}
