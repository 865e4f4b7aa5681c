//! Unix sockets at paths of any length, and transfers that end in time.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, SendFlags, SocketAddrUnix, SocketFlags, SocketType};

/// How long a peer may take to accept a connection, to send a request, or to take what it is sent.
pub const PEER_TIME: Duration = Duration::from_secs(5);

/// Makes a socket, and lets `attach` bind or connect it to `path`.
fn at(path: &Path, attach: impl FnOnce(&OwnedFd, &SocketAddrUnix) -> rustix::io::Result<()>) -> io::Result<OwnedFd> {
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    set_socket_timeout(&socket, Timeout::Send, Some(PEER_TIME))?;
    match (SocketAddrUnix::new(path), path.parent().zip(path.file_name())) {
        // An address holds only 108 bytes, but the open folder has a short name.
        (Err(_), Some((folder, name))) => {
            let folder = File::open(Path::new(".").join(folder))?;
            let short = Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name);
            attach(&socket, &SocketAddrUnix::new(short)?)?;
        }
        (address, _) => attach(&socket, &address?)?,
    }
    Ok(socket)
}

pub fn connect(path: &Path) -> io::Result<UnixStream> {
    at(path, |socket, address| net::connect(socket, address)).map(UnixStream::from)
}

/// Listens at `path`, replacing a socket that a dead server has left there, but no other file.
pub fn listen(path: &Path) -> io::Result<OwnedFd> {
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => return Err(io::Error::other("another kind of file is there")),
        Ok(_) => match connect(path) {
            Ok(_) => return Err(io::Error::other("it is in use by another server")),
            Err(cause) if cause.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(cause) => return Err(cause),
        },
        Err(_) => path.parent().map_or(Ok(()), fs::create_dir_all)?,
    }
    let socket = at(path, |socket, address| net::bind(socket, address))?;
    // Nobody can connect before `listen`, so there is no moment in which other users could connect.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    net::listen(&socket, 128)?;
    Ok(socket)
}

/// Runs a call that may block on the socket, until `deadline` at most, so that a trickle cannot stretch an exchange.
fn before(
    deadline: Instant,
    socket: impl AsFd,
    timeout: Timeout,
    mut call: impl FnMut() -> rustix::io::Result<usize>,
) -> io::Result<usize> {
    loop {
        let left = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
        set_socket_timeout(&socket, timeout, Some(left.ok_or(ErrorKind::TimedOut)?))?;
        match call() {
            Err(Errno::INTR | Errno::AGAIN) => {}
            result => return Ok(result?),
        }
    }
}

fn receive(deadline: Instant, socket: impl AsFd, chunk: &mut [u8]) -> io::Result<usize> {
    before(deadline, &socket, Timeout::Recv, || rustix::io::read(&socket, &mut *chunk))
}

pub fn send(socket: impl AsFd, mut bytes: &[u8]) -> io::Result<()> {
    let deadline = Instant::now() + PEER_TIME;
    while !bytes.is_empty() {
        bytes = &bytes[before(deadline, &socket, Timeout::Send, || net::send(&socket, bytes, SendFlags::NOSIGNAL))?..];
    }
    Ok(())
}

/// Waits for the peer to close its end, unless it goes on sending.
pub fn drain(socket: impl AsFd) {
    let (deadline, mut chunk) = (Instant::now() + PEER_TIME, [0; 4096]);
    (0..64).all(|_| receive(deadline, &socket, &mut chunk).is_ok_and(|bytes| bytes > 0));
}

/// Reads up to a line feed or the stream's end. `time` is for the whole line.
pub fn read_line(socket: impl AsFd, max_bytes: usize, time: Duration) -> io::Result<Vec<u8>> {
    let deadline = Instant::now() + time;
    let (mut line, mut chunk) = (Vec::new(), [0; 4096]);
    loop {
        let chunk = match receive(deadline, &socket, &mut chunk) {
            Ok(0) if line.is_empty() => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection closed")),
            Ok(0) => return Ok(line),
            Ok(bytes) => &chunk[..bytes],
            Err(cause) if cause.kind() == ErrorKind::TimedOut => {
                return Err(io::Error::new(cause.kind(), format!("no whole line came within {time:?}")));
            }
            Err(cause) => return Err(cause),
        };
        let end = chunk.iter().position(|&byte| byte == b'\n');
        line.extend(&chunk[..end.unwrap_or(chunk.len())]);
        if line.len() > max_bytes {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("the line is longer than {max_bytes} bytes")));
        } else if end.is_some() {
            return Ok(line);
        }
    }
}
