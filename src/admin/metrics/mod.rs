//! The HTTP endpoint: `GET /metrics` for Prometheus and `GET /` for people, one request for each connection.

mod page;
mod plot;
mod text;

use std::net::{SocketAddr, TcpListener};

use futures_lite::future::block_on;
use rustix::net::{Shutdown, shutdown};

use super::listener::{Client, Listener};
use super::socket;
use crate::base::error::{Error, Result};
use crate::monitor::{Gauge, Report};

/// The longest first line of a request. Only the first line counts.
const MAX_LINE_BYTES: usize = 8 << 10;
const PLAIN: &str = "text/plain; version=0.0.4";

/// Answers until the listener is dropped.
pub fn serve_metrics(address: SocketAddr, gauge: Gauge) -> Result<Listener> {
    let start = |socket: TcpListener| Listener::start("metrics", socket.into(), move |client| attend(client, &gauge));
    TcpListener::bind(address).and_then(start).map_err(|cause| {
        Error::Setup(format!("cannot listen on {address}: {cause}; choose another `listen` under [metrics]"))
    })
}

fn attend(client: &Client, gauge: &Gauge) {
    let line = socket::read_line(&client.socket, MAX_LINE_BYTES, socket::PEER_TIME).unwrap_or_default();
    let line = String::from_utf8_lossy(&line);
    let refuse = |status| (status, PLAIN, "ask with GET / or GET /metrics\n".to_owned());
    let reply_with = |kind, render: &dyn Fn(&Report) -> String| match client.work(|| block_on(gauge.report())) {
        Some(report) => ("200 OK", kind, render(&report)),
        None => ("503 Service Unavailable", PLAIN, "the server is busy or stopping\n".to_owned()),
    };
    let (status, kind, body) = match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["GET" | "HEAD", path, "HTTP/1.0" | "HTTP/1.1"] => match path.split('?').next() {
            Some("/metrics") => reply_with(PLAIN, &text::render),
            Some("/") => reply_with("text/html", &|report| page::render(report, &gauge.history())),
            _ => refuse("404 Not Found"),
        },
        [_, _, "HTTP/1.0" | "HTTP/1.1"] => refuse("405 Method Not Allowed"),
        _ => refuse("400 Bad Request"),
    };
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
         Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:\r\n\
         X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if line.starts_with("HEAD ") { "" } else { &body }
    );
    if socket::send(&client.socket, reply.as_bytes()).is_ok() && shutdown(&client.socket, Shutdown::Write).is_ok() {
        // Closing with headers unread would reset the connection, and the reply could be lost.
        socket::drain(&client.socket);
    }
}
