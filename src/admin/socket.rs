//! Unix sockets at paths of any length, and reads that end in time.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// How long a peer may take to make room for a connection or for bytes.
pub const SEND_TIME: Duration = Duration::from_secs(5);

/// Makes a socket, and lets `attach` bind or connect it to `path`.
fn at(path: &Path, attach: impl FnOnce(&OwnedFd, &SocketAddrUnix) -> rustix::io::Result<()>) -> io::Result<OwnedFd> {
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    set_socket_timeout(&socket, Timeout::Send, Some(SEND_TIME))?;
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

/// Replaces a socket that a dead server has left, and nothing else.
pub fn listen(path: &Path) -> io::Result<UnixListener> {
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
    // Nobody can connect before `listen`, so there is no moment in which others could.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    net::listen(&socket, 128)?;
    Ok(socket.into())
}

/// Reads up to a line feed or the stream's end. `time` is for the whole line, so that a trickle cannot stretch it.
pub fn read_line(mut stream: &UnixStream, max_bytes: usize, time: Duration) -> io::Result<Vec<u8>> {
    let deadline = Instant::now() + time;
    let late = || io::Error::new(ErrorKind::TimedOut, format!("no whole line came within {time:?}"));
    let (mut line, mut chunk) = (Vec::new(), [0; 4096]);
    loop {
        let left = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
        stream.set_read_timeout(Some(left.ok_or_else(late)?))?;
        let chunk = match stream.read(&mut chunk) {
            Ok(0) if line.is_empty() => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection closed")),
            Ok(0) => return Ok(line),
            Ok(bytes) => &chunk[..bytes],
            Err(cause) if matches!(cause.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => continue,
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
