//! The listening end: one thread that accepts, and one for each client.

use std::collections::VecDeque;
use std::fs;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle, ScopedJoinHandle};
use std::time::Duration;

use rustix::io::Errno;
use serde_json::Value;

use super::{Reply, Request, line, socket};
use crate::error::{Error, Result};

const MAX_REQUEST_BYTES: usize = 64 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(5);
/// Beyond this the oldest client is dropped, so that idle ones cannot shut out one that has something to ask.
pub(super) const MAX_CLIENTS: usize = 32;

/// Answers requests until it is dropped, and then removes its socket.
pub struct Server {
    path: PathBuf,
    listener: Arc<UnixListener>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// `answer` may block, but not for ever.
    pub fn start(path: &Path, answer: impl Fn(Request) -> Result<Value> + Send + Sync + 'static) -> Result<Self> {
        let start = || {
            let listener = Arc::new(socket::listen(path)?);
            let mut server = Self { path: path.into(), listener: listener.clone(), thread: None };
            server.thread =
                Some(thread::Builder::new().name("admin".into()).spawn(move || accept(&listener, &answer))?);
            Ok(server)
        };
        start().map_err(|cause: io::Error| {
            Error::Setup(format!("cannot listen on {}: {cause}; choose another `admin_socket`", path.display()))
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A socket that stays behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
        if rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

/// Returns once the listener has been shut down and every client is gone.
fn accept(listener: &UnixListener, answer: &(impl Fn(Request) -> Result<Value> + Sync)) {
    let dismiss = |(stream, thread): (Weak<UnixStream>, ScopedJoinHandle<()>)| {
        stream.upgrade().map(|stream| stream.shutdown(Shutdown::Both));
        thread.join().expect("answering does not panic");
    };
    thread::scope(|scope| {
        let mut clients = VecDeque::<(_, ScopedJoinHandle<()>)>::new();
        loop {
            let stream = match listener.accept() {
                Ok((stream, _)) => Arc::new(stream),
                Err(cause) if Errno::from_io_error(&cause) == Some(Errno::INVAL) => break,
                // Such as a lack of descriptors, which passes.
                Err(_) => {
                    thread::sleep(Duration::from_millis(10));
                    continue;
                }
            };
            clients.retain(|(_, thread)| !thread.is_finished());
            clients.drain(..clients.len().saturating_sub(MAX_CLIENTS - 1)).for_each(dismiss);
            let handle = Arc::downgrade(&stream);
            match thread::Builder::new().spawn_scoped(scope, move || attend(&stream, answer)) {
                Ok(thread) => clients.push_back((handle, thread)),
                Err(cause) => tracing::warn!("an admin client was turned away: {cause}"),
            }
        }
        clients.into_iter().for_each(dismiss);
    });
}

fn attend(mut stream: &UnixStream, answer: impl Fn(Request) -> Result<Value>) {
    let request = socket::read_line(stream, MAX_REQUEST_BYTES, REQUEST_TIME)
        .and_then(|line| Ok(serde_json::from_slice(&line)?))
        .map_err(|cause| {
            Error::Invalid(format!("bad request: {cause}; send a line such as {{\"command\":\"status\"}}"))
        });
    let reply = request.and_then(answer).map_or_else(|error| Reply::Error(error.to_string()), Reply::Ok);
    // A client that has left needs no answer.
    let _ = stream.set_write_timeout(Some(socket::SEND_TIME)).and_then(|()| stream.write_all(&line(&reply)));
}
