//! Records a pool's page writes. Reactors only queue the writes, and a separate thread writes the file.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_queue::SegQueue;
use futures_lite::future::block_on;

use super::layouts::PAGE_COLUMNS;
use crate::base::error::{Error, Result};
use crate::format::{Hotness, PageId};
use crate::pool::Pool;
use crate::shard::Shard;

const PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Queue {
    events: SegQueue<(usize, PageId, Option<Hotness>)>,
    is_closed: AtomicBool,
}

pub struct Recorder {
    path: String,
    queue: Arc<Queue>,
    writer: Option<JoinHandle<io::Result<()>>>,
}

fn unwritable(path: &str, error: io::Error) -> Error {
    Error::Invalid(format!("cannot write the trace {path}: {error}"))
}

impl Recorder {
    /// Starts recording. Without a path, nothing is recorded. A file that exists is left alone.
    pub fn start(path: Option<&str>, pool: &Pool) -> Result<Option<Self>> {
        let Some(path) = path else { return Ok(None) };
        let (file, queue) = (File::create_new(path).map_err(|error| unwritable(path, error))?, Arc::<Queue>::default());
        let source = queue.clone();
        let writer = thread::spawn(move || write(&source, file).inspect_err(|_| source.is_closed.store(true, Release)));
        let recorder = Self { path: path.into(), queue, writer: Some(writer) };
        for number in 0..pool.shards.len() {
            let queue = recorder.queue.clone();
            block_on(pool.shards.call(number, async move |shard: Rc<Shard>| {
                shard.store.observe(Box::new(move |id, hotness| {
                    if !queue.is_closed.load(Acquire) {
                        queue.events.push((number, id, hotness));
                    }
                }));
                Ok(())
            }))?;
        }
        Ok(Some(recorder))
    }

    pub fn finish(mut self) -> Result<()> {
        self.queue.is_closed.store(true, Release);
        let writer = self.writer.take().expect("only `finish` takes the writer");
        writer.join().expect("writing does not panic").map_err(|error| unwritable(&self.path, error))
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.queue.is_closed.store(true, Release);
    }
}

fn write(queue: &Queue, file: File) -> io::Result<()> {
    let mut out = BufWriter::new(file);
    writeln!(out, "{PAGE_COLUMNS}")?;
    loop {
        let is_last = queue.is_closed.load(Acquire);
        while let Some((shard, id, hotness)) = queue.events.pop() {
            let op = if hotness.is_some() { 'W' } else { 'U' };
            let Hotness { valid_bytes, accesses, changes, access_interval, change_interval } =
                hotness.unwrap_or_default();
            let [access, change] =
                [access_interval, change_interval].map(|interval| interval.get().unwrap_or(0.0) as u32);
            writeln!(
                out,
                "{op},{shard},{},{},{valid_bytes},{accesses},{changes},{access},{change}",
                id.object().0,
                id.0
            )?;
        }
        if is_last {
            return out.flush();
        }
        thread::sleep(PAUSE);
    }
}
