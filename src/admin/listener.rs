//! Serves a listening socket: one thread that accepts, and one for each client.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{Shutdown, SocketFlags, accept_with, shutdown};

/// The most clients at once. Beyond this limit the oldest client whose request is not being worked on is dropped, so
/// that idle and slow clients cannot shut out one that has something to ask. If every client's request is being worked
/// on, the new client is dropped.
pub const MAX_CLIENTS: usize = 32;

/// A thread that accepts clients until the listener is dropped.
pub struct Listener {
    socket: Arc<OwnedFd>,
    thread: Option<JoinHandle<()>>,
}

pub struct Client {
    pub socket: OwnedFd,
    working: AtomicBool,
}

impl Client {
    /// Runs work that closing the connection would not end.
    pub fn work<T>(&self, work: impl FnOnce() -> T) -> T {
        self.working.store(true, Relaxed);
        let result = work();
        self.working.store(false, Relaxed);
        result
    }
}

impl Listener {
    pub fn start(name: &str, socket: OwnedFd, attend: impl Fn(&Client) + Send + Sync + 'static) -> io::Result<Self> {
        let socket = Arc::new(socket);
        let listening = socket.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || accept(&listening, &attend))?;
        Ok(Self { socket, thread: Some(thread) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if shutdown(&self.socket, Shutdown::Both).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

/// Accepts clients, and returns once the socket has been shut down and every client is gone.
fn accept(listening: &OwnedFd, attend: &(impl Fn(&Client) + Sync)) {
    let dismiss = |client: Weak<Client>, how| _ = client.upgrade().map(|client| shutdown(&client.socket, how));
    let is_working = |client: &Weak<Client>| client.upgrade().is_some_and(|client| client.working.load(Relaxed));
    thread::scope(|scope| {
        let mut clients = VecDeque::<Weak<Client>>::new();
        loop {
            let client = match accept_with(listening, SocketFlags::CLOEXEC) {
                Ok(socket) => Arc::new(Client { socket, working: false.into() }),
                Err(Errno::INVAL) => break,
                // Other errors, such as a lack of descriptors, pass.
                Err(_) => {
                    thread::sleep(Duration::from_millis(10));
                    continue;
                }
            };
            clients.retain(|client| client.strong_count() > 0);
            if clients.len() >= MAX_CLIENTS {
                let Some(oldest) = clients.iter().position(|client| !is_working(client)) else { continue };
                dismiss(clients.remove(oldest).expect("the oldest client was just found"), Shutdown::Both);
            }
            clients.push_back(Arc::downgrade(&client));
            if let Err(cause) = thread::Builder::new().spawn_scoped(scope, move || attend(&client)) {
                tracing::warn!("a client was turned away: {cause}");
            }
        }
        // A client whose request is being worked on still gets its reply.
        for client in clients {
            let how = if is_working(&client) { Shutdown::Read } else { Shutdown::Both };
            dismiss(client, how);
        }
    });
}
