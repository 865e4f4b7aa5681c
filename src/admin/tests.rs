//! Tests of the control socket: who may use it, and how it bears bad, silent and slow clients.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use serde_json::json;

use super::*;

fn start(path: &Path) -> Result<Server> {
    Server::start(path, |_| Ok(json!("well")))
}

fn status(path: &Path) -> Result<String> {
    ask(path, &Request::Status)
}

#[test]
fn only_the_owner_may_ask_and_only_while_it_runs() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("long".repeat(50)).join("admin.sock");
    let server = start(&path).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(status(&path).unwrap(), "well");
    drop(server);
    assert!(!path.exists());
    assert!(status(&path).unwrap_err().to_string().starts_with("no server is running"));
}

#[test]
fn only_a_dead_socket_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let (path, notes) = (folder.path().join("admin.sock"), folder.path().join("notes"));
    // Shut down first, as a child of another test may hold the descriptor for a moment.
    rustix::net::shutdown(UnixListener::bind(&path).unwrap(), rustix::net::Shutdown::Both).unwrap();
    assert!(status(&path).unwrap_err().to_string().starts_with("no server is running"));
    let _server = start(&path).unwrap();
    assert!(start(&path).err().unwrap().to_string().contains("in use by another server"));
    assert_eq!(status(&path).unwrap(), "well");

    fs::write(&notes, "kept").unwrap();
    assert!(start(&notes).err().unwrap().to_string().contains("another kind of file"));
    assert_eq!(fs::read_to_string(&notes).unwrap(), "kept");
}

#[test]
fn bad_and_silent_clients_disturb_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("admin.sock");
    let _server = start(&path).unwrap();
    let _silent: Vec<_> = (0..2 * listener::MAX_CLIENTS).map(|_| socket::connect(&path).unwrap()).collect();
    for (request, complaint) in [
        (&b"status\n"[..], "bad request"),
        (b"\xff\xfe\n", "bad request"),
        (b"{\"command\":\"dance\"}\n", "dance"),
        (&[b'['; 65 << 10], "longer than"),
    ] {
        let mut stream = socket::connect(&path).unwrap();
        stream.write_all(request).unwrap();
        let reply = socket::read_line(&stream, MAX_REPLY_BYTES, REPLY_TIME).unwrap();
        let reply: Reply<()> = serde_json::from_slice(&reply).unwrap();
        assert!(matches!(reply, Reply::Error(message) if message.contains(complaint)));
        assert_eq!(status(&path).unwrap(), "well");
    }
}

#[test]
fn a_failure_reaches_the_client_in_its_own_words() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("admin.sock");
    let _server = Server::start(&path, |_| Err(Error::Closed)).unwrap();
    assert_eq!(status(&path).unwrap_err().to_string(), Error::Closed.to_string());
}

#[test]
fn slow_verbs_are_not_pushed_out_by_silent_clients_and_leave_room_for_status() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("admin.sock");
    let meeting = std::sync::Arc::new(std::sync::Barrier::new(server::MAX_VERBS + 1));
    let in_the_verb = meeting.clone();
    let answer = move |request| {
        if request == Request::ListTables {
            in_the_verb.wait();
            in_the_verb.wait();
        }
        Ok(json!("well"))
    };
    let _server = Server::start(&path, answer).unwrap();
    std::thread::scope(|scope| {
        let slow = [(); server::MAX_VERBS].map(|()| scope.spawn(|| ask::<String>(&path, &Request::ListTables)));
        meeting.wait();
        let _silent: Vec<_> = (0..2 * listener::MAX_CLIENTS).map(|_| socket::connect(&path).unwrap()).collect();
        let (status, further) = (status(&path), ask::<String>(&path, &Request::ListVolumes));
        meeting.wait();
        assert!(status.is_ok() && further.unwrap_err().to_string().contains("busy"));
        assert!(slow.into_iter().all(|verb| verb.join().unwrap().is_ok()));
    });
}
