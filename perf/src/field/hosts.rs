//! Many hosts on one reactor: how fast they get in, what bad neighbours cost a host, and how well limits hold.

use std::io::{self, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use fastrand::Rng;
use hdrhistogram::Histogram;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use wearless::ClientOptions;
use wearless::initiator::nvme::nvm::{READ, WRITE};
use wearless::initiator::{Command, Controller, Host, MAX_TRANSFER, Queue, tcp};

use super::server::{NQN, Server};
use super::{Figure, GIB, MIB, Scale, median, noise};
use crate::Result;
use crate::plan::Bound;

/// The namespace ids of the volume that is watched, and of its neighbour.
const WATCHED: u32 = 1;
const NEIGHBOUR: u32 = 2;
const MAX_IOPS: u64 = 1000;
const MAX_MIB: u64 = 50;

/// Commands of one kind and length, to random places among a volume's first `span` bytes.
#[derive(Clone, Copy)]
struct Work {
    nsid: u32,
    opcode: u8,
    length: usize,
    span: u64,
}

impl Work {
    fn at(self, offset: u64, rng: &mut Rng) -> Command {
        let command = Command::new(self.opcode, self.nsid).with(10, (offset >> 12) as u32);
        let command = command.with(12, (self.length >> 12) as u32 - 1);
        if self.opcode == READ {
            command.receiving(self.length)
        } else {
            command.sending(noise(rng, self.length as u64))
        }
    }

    fn next(self, rng: &mut Rng) -> Command {
        self.at(rng.u64(..self.span / self.length as u64) * self.length as u64, rng)
    }

    /// Runs one command at a time, and returns the 99th percentile of their times in microseconds.
    fn p99(self, queue: &mut Queue, time: Duration) -> Result<f64> {
        let (mut micros, mut rng, began) = (Histogram::<u64>::new(3)?, Rng::new(), Instant::now());
        while micros.is_empty() || began.elapsed() < time {
            let (command, sent) = (self.next(&mut rng), Instant::now());
            queue.succeed(command)?;
            micros.record(sent.elapsed().as_micros() as u64)?;
        }
        Ok(micros.value_at_quantile(0.99) as f64)
    }

    /// Keeps 32 commands in flight for as long as `goes_on` says, and returns how many were done in a second.
    fn rate(self, queue: &mut Queue, goes_on: impl Fn() -> bool) -> io::Result<f64> {
        let (mut rng, began, mut done) = (Rng::new(), Instant::now(), 0.0);
        loop {
            while queue.in_flight() < 32 && (done == 0.0 || goes_on()) {
                queue.submit(self.next(&mut rng))?;
            }
            if queue.in_flight() == 0 {
                return Ok(done / began.elapsed().as_secs_f64());
            } else if queue.next_reply()?.status != 0 {
                return Err(io::Error::other("a command has failed"));
            }
            done += 1.0;
        }
    }
}

fn connect(server: &Server, queues: usize) -> io::Result<(Controller, Vec<Queue>)> {
    let host = Host::new(&ClientOptions::new(server.address)).map_err(io::Error::other)?;
    let mut controller = Controller::connect(&host, server.address, NQN)?;
    controller.io_queues(queues).map(|queues| (controller, queues))
}

/// Has hosts connect at once and read through each of eight queues. Returns the seconds, and the server's resident MiB.
fn crowd(server: &Server, hosts: u64, read: Work) -> Result<[f64; 2]> {
    let join = || -> io::Result<_> {
        let (controller, mut queues) = connect(server, 8)?;
        queues.iter_mut().try_for_each(|queue| queue.succeed(read.next(&mut Rng::new())).map(drop))?;
        Ok((controller, queues))
    };
    let began = Instant::now();
    let _connected = thread::scope(|scope| {
        let threads: Vec<_> = (0..hosts).map(|_| scope.spawn(join)).collect();
        threads.into_iter().map(|thread| thread.join().expect("a host does not panic")).collect::<io::Result<Vec<_>>>()
    })?;
    let (seconds, pages) =
        (began.elapsed().as_secs_f64(), fs::read_to_string(format!("/proc/{}/statm", server.process.child.id()))?);
    Ok([seconds, pages.split(' ').nth(1).unwrap_or_default().parse::<f64>()? / 256.0])
}

/// Runs `measure` beside a host that has frozen in the middle of its reads, a flood of connections that greet the
/// server and say no more, and a host that writes as fast as its volume's limit allows. Returns that host's rate too.
fn beside_neighbours<T>(
    server: &Server,
    scale: Scale,
    span: u64,
    measure: impl FnOnce() -> Result<T>,
) -> Result<(T, f64)> {
    let (_frozen, mut queues) = connect(server, 1)?;
    let long_read = Work { nsid: WATCHED, opcode: READ, length: MAX_TRANSFER, span };
    (0..120).try_for_each(|_| queues[0].submit(long_read.next(&mut Rng::new())).map(drop))?;
    let greet =
        |_| TcpStream::connect(server.address).and_then(|mut socket| socket.write_all(&tcp::ic_req()).map(|()| socket));
    let _flood = (0..scale.count(1000)).map(greet).collect::<io::Result<Vec<_>>>()?;
    // This connection is taken in after all of the flood.
    let ((_neighbour, mut queues), is_done) = (connect(server, 1)?, AtomicBool::new(false));
    let write = Work { nsid: NEIGHBOUR, opcode: WRITE, length: 4096, span };
    thread::scope(|scope| {
        let neighbour = scope.spawn(|| write.rate(&mut queues[0], || !is_done.load(Relaxed)));
        let result = measure();
        is_done.store(true, Relaxed);
        Ok((result?, neighbour.join().expect("a host does not panic")?))
    })
}

pub(super) fn measure(scale: Scale, program: &Path) -> Result<Vec<Figure>> {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    let (server, span) = (Server::start(program, scale.bytes(GIB), &["watched", "neighbour"])?, scale.bytes(128 * MIB));
    let (_controller, mut queues) = connect(&server, 1)?;
    let (queue, work) = (&mut queues[0], |nsid, opcode, length| Work { nsid, opcode, length, span });
    for offset in (0..span).step_by(MAX_TRANSFER) {
        for nsid in [WATCHED, NEIGHBOUR] {
            queue.succeed(work(nsid, WRITE, MAX_TRANSFER).at(offset, &mut Rng::new()))?;
        }
    }
    let [seconds, resident] = crowd(&server, scale.count(64), work(WATCHED, READ, 4096))?;
    let mut figures = vec![
        Figure::new("crowd_seconds", "Seconds until 64 hosts have read through 8 queues each", seconds),
        Figure::new("crowd_mib", "The server's resident MiB with them", resident),
    ];

    server.run(&format!("volume set neighbour --max-iops {MAX_IOPS} --max-bandwidth {MAX_MIB}MiB"))?;
    let kinds = [
        ("read", "4 KiB reads", READ, 4096),
        ("long", "64 KiB reads", READ, 64 << 10),
        ("write", "4 KiB writes", WRITE, 4096),
    ];
    let mut p99s = || -> Result<Vec<f64>> {
        kinds
            .iter()
            .map(|&(_, _, opcode, length)| work(WATCHED, opcode, length).p99(queue, scale.seconds(1.0)))
            .collect()
    };
    let mut rounds = Vec::new();
    for _ in 0..scale.count(9) {
        rounds.push((p99s()?, beside_neighbours(&server, scale, span, &mut p99s)?));
        // The server is not at rest until it has closed the neighbours' connections.
        thread::sleep(scale.seconds(0.5));
    }
    for (nth, (key, what, ..)) in kinds.into_iter().enumerate() {
        let alone = median(rounds.iter().map(|(alone, _)| alone[nth]));
        let ratio = median(rounds.iter().map(|(alone, (beside, _))| beside[nth] / alone[nth]));
        figures.push(Figure::new(&format!("{key}_us"), &format!("The p99 of {what} alone, µs"), alone));
        let figure =
            Figure::new(&format!("{key}_ratio"), &format!("The p99 of {what} beside the neighbours, over that"), ratio);
        figures.push(figure.with_target(Bound::AtMost(2.0)));
    }

    let began = Instant::now();
    let reads = work(NEIGHBOUR, READ, MAX_TRANSFER).rate(queue, || began.elapsed() < scale.seconds(5.0))?;
    let shares = [
        ("iops", "commands", median(rounds.iter().map(|(_, (_, rate))| *rate)) / MAX_IOPS as f64),
        ("bandwidth", "bytes", reads * MAX_TRANSFER as f64 / (MAX_MIB * MIB) as f64),
    ];
    figures.extend(shares.map(|(key, what, share)| {
        let what = format!("How far a host at a limit on {what} is from it, as a share");
        Figure::new(&format!("{key}_error"), &what, (share - 1.0).abs()).with_target(Bound::AtMost(0.1))
    }));
    Ok(figures)
}
