//! Tests of the file driver on temporary files: transfers, locking and refusals.

use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::device::{Command, Completion, Fault, QUEUE_DEPTH, Request};
use crate::format::Slot;

const SIZE: u64 = 4 << 20;

/// Submits the commands together, each transfer with a buffer full of its index, and returns their ends in order.
fn run(queue: &mut dyn Queue, commands: impl IntoIterator<Item = Command>) -> Vec<Completion> {
    let mut count = 0;
    for (tag, command) in commands.into_iter().enumerate() {
        let mut buffer = match command {
            Command::Read { slots, .. } | Command::Write { slots, .. } => Some(queue.allocate(slots + 1).unwrap()),
            _ => None,
        };
        buffer.iter_mut().for_each(|buffer| buffer.fill(tag as u8));
        queue.submit(Request { tag, command, buffer });
        count += 1;
    }
    let mut done = Vec::new();
    while done.len() < count {
        queue.poll(&mut done);
    }
    done.sort_by_key(|completion| completion.tag);
    done
}

fn refusal(result: Result<FileDevice>) -> String {
    let Err(Error::Setup(message)) = result else { panic!("it was not refused") };
    message
}

#[test]
fn a_full_queue_of_writes_reads_back() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new/folder/pool.img");
    let device = FileDevice::create(&path, Some(SIZE)).unwrap();
    assert_eq!(device.geometry(), Geometry { slots: 1024, max_write: MAX_WRITE, kind: Kind::File });
    let metadata = fs::metadata(&path).unwrap();
    assert_eq!(metadata.permissions().mode() & 0o777, 0o600);
    assert!(metadata.blocks() * 512 >= SIZE);

    let places = || (0..QUEUE_DEPTH as u64).map(|index| Slot(index * 4));
    let mut queue = device.queue().unwrap();
    let mut done = run(&mut *queue, places().map(|at| Command::Write { at, slots: 3, handle: 0 }));
    done.extend(run(&mut *queue, [Command::Flush, Command::Discard { at: Slot(0), slots: 1024 }]));
    assert!(done.iter().all(|completion| completion.result == Ok(None)));
    drop((queue, device));

    let mut queue = FileDevice::open(&path).unwrap().queue().unwrap();
    let reads = run(&mut *queue, places().rev().map(|at| Command::Read { at, slots: 4 }));
    for (index, read) in reads.into_iter().rev().enumerate() {
        assert_eq!(read.result, Ok(None));
        let expected = [index as u8, index as u8, index as u8, 0, read.tag as u8].map(|byte| [byte; SLOT_BYTES]);
        assert!(**read.buffer.unwrap() == *expected.as_flattened());
    }
}

#[test]
fn a_read_across_the_end_of_a_truncated_file_fails() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut queue = FileDevice::create(file.path(), Some(SIZE)).unwrap().queue().unwrap();
    file.as_file().set_len(8192).unwrap();
    let done = run(&mut *queue, [Command::Read { at: Slot(1), slots: 2 }]);
    assert!(matches!(&done[0].result, Err(Fault::Other(why)) if why.contains("truncated")));
}

#[test]
fn dropping_a_queue_finishes_its_writes() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut queue = FileDevice::create(file.path(), Some(SIZE)).unwrap().queue().unwrap();
    let mut buffer = queue.allocate(256).unwrap();
    buffer.fill(7);
    queue.submit(Request {
        tag: 0,
        command: Command::Write { at: Slot(0), slots: 256, handle: 0 },
        buffer: Some(buffer),
    });
    drop(queue);
    assert!(fs::read(file.path()).unwrap()[..1 << 20].iter().all(|&byte| byte == 7));
}

#[test]
fn creating_keeps_what_a_file_holds() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), b"precious").unwrap();
    for size in [Some(SIZE), Some(SIZE / 2), None] {
        assert_eq!(FileDevice::create(file.path(), size).unwrap().geometry().slots, 1024);
        assert!(fs::read(file.path()).unwrap().starts_with(b"precious\0"));
    }
}

#[test]
fn a_second_user_is_refused_until_the_last_queue_is_gone() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let queue = FileDevice::create(file.path(), Some(SIZE)).unwrap().queue().unwrap();
    let message = refusal(FileDevice::create(file.path(), Some(2 * SIZE)));
    assert!(message.contains(&format!("in use by process {}", std::process::id())), "{message}");
    drop(queue);
    assert_eq!(FileDevice::open(file.path()).unwrap().geometry().slots, 1024);
}

#[test]
fn refusals_give_the_remedy_and_leave_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool.img");
    assert!(refusal(FileDevice::open(&path)).contains("`wearless format`"));
    assert!(refusal(FileDevice::create(&path, None)).contains("a `size`"));
    assert!(refusal(FileDevice::create(&path, Some(1 << 60))).contains("lower `size`"));
    assert!(refusal(FileDevice::open(folder.path())).contains("check its `path`"));
    assert!(!path.exists());
}
