//! The listening end of the control socket.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use super::listener::{Client, Listener, MAX_CLIENTS};
use super::{Reply, Request, line, socket};
use crate::base::error::{Error, Result};

const MAX_REQUEST_BYTES: usize = 64 << 10;
/// The most verbs in progress. Verbs wait for each other, perhaps for long, and must leave room for `status`.
pub(super) const MAX_VERBS: usize = MAX_CLIENTS / 2;

/// Answers requests until it is dropped, and then removes its socket.
pub struct Server {
    path: PathBuf,
    _listener: Listener,
}

impl Server {
    /// Listens at `path`. `answer` may block, but not for ever.
    pub fn start(path: &Path, answer: impl Fn(Request) -> Result<Value> + Send + Sync + 'static) -> Result<Self> {
        let verbs = Arc::new(());
        let answer = move |request: Request| {
            let _place = (!request.is_quick()).then(|| verbs.clone());
            if !request.is_quick() && Arc::strong_count(&verbs) > 1 + MAX_VERBS {
                return Err(Error::Setup(format!("the server is busy with {MAX_VERBS} other verbs; try again later")));
            }
            answer(request)
        };
        let start = |socket| Listener::start("admin", socket, move |client| attend(client, &answer));
        let listener = socket::listen(path).and_then(start).map_err(|cause| {
            Error::Setup(format!("cannot listen on {}: {cause}; choose another `admin_socket`", path.display()))
        })?;
        Ok(Self { path: path.into(), _listener: listener })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A socket that stays behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

fn attend(client: &Client, answer: impl Fn(Request) -> Result<Value>) {
    let request = socket::read_line(&client.socket, MAX_REQUEST_BYTES, socket::PEER_TIME)
        .and_then(|line| Ok(serde_json::from_slice(&line)?))
        .map_err(|cause| {
            Error::Invalid(format!("bad request: {cause}; send a line such as {{\"command\":\"status\"}}"))
        });
    let answer = request.and_then(|request| client.work(|| answer(request)));
    let reply = answer.map_or_else(|error| Reply::Error(error.to_string()), Reply::Ok);
    // A client that has left needs no answer.
    let _ = socket::send(&client.socket, &line(&reply));
}
