//! Many hosts at once, hosts that freeze, and volumes' limits. `make bench` has the latencies beside them.

use std::sync::Barrier;
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::bad_input::Stranger;
use crate::common::appliance::{Appliance, NQN, SMALL_BLOCKS, VOLUME};
use crate::common::initiator::{ANNA, BERT, Bulk, Command, MAX_TRANSFER, Queue, connect, status};
use crate::common::noise;

fn name(host: usize) -> String {
    format!("nqn.2026-12.test.example:host-{host}")
}

/// All hosts connect at one moment, as Linux does it, and stay until each has written and read through every queue.
fn connect_at_once(appliance: &Appliance, hosts: usize) {
    let (start, end) = (Barrier::new(hosts), Barrier::new(hosts));
    let work = |host: usize| -> io::Result<_> {
        let mut controller = connect(&appliance.as_host(&name(host)), NQN)?;
        let mut queues = controller.io_queues(8)?;
        for (place, queue) in (8 * host as u64..).zip(&mut queues) {
            queue.write(SMALL_BLOCKS, place << 14, &noise(place, 16 << 10))?;
            assert!(queue.read(SMALL_BLOCKS, place << 14, 16 << 10)? == noise(place, 16 << 10));
        }
        Ok((controller, queues))
    };
    thread::scope(|scope| {
        for host in 0..hosts {
            let (start, end, work) = (&start, &end, &work);
            scope.spawn(move || {
                start.wait();
                let connected = work(host);
                end.wait();
                connected.unwrap();
            });
        }
    });
}

#[test]
fn sixty_four_hosts_with_eight_queues_each_connect_at_once_to_one_core_beside_idle_peers() -> io::Result<()> {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    let raised = rustix::process::Rlimit { current: limit, maximum: limit };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised)?;
    let appliance = Appliance::new();
    appliance.use_one_core();
    let server = appliance.serve();
    connect_at_once(&appliance, 5);
    let _idle = (0..300).map(|_| Stranger::new(&appliance)).collect::<io::Result<Vec<_>>>()?;
    connect_at_once(&appliance, 64);
    assert!(server.output().contains("is dropped: too many have not connected yet"), "{}", server.output());
    Ok(())
}

#[test]
fn hosts_that_freeze_in_the_middle_of_reads_and_writes_hold_nobody_up() -> io::Result<()> {
    let appliance = Appliance::new();
    appliance.use_one_core();
    let _server = appliance.serve();
    let ((_controller, mut queue), data) = (appliance.connect(), noise(1, 4 * MAX_TRANSFER));
    queue.write(VOLUME, 0, &data)?;
    // None has asked for keep-alives, so whatever they hold, they hold for good.
    let mut frozen = Vec::new();
    for host in 0..8 {
        let mut controller = connect(&appliance.as_host(&name(host)), NQN)?;
        let mut queues = controller.io_queues(2)?;
        for _ in 0..120 {
            queues[0].submit(VOLUME.read(0, MAX_TRANSFER))?;
            queues[1].submit(VOLUME.write(1 << 30, &data[..MAX_TRANSFER]))?;
        }
        frozen.push((controller, queues));
        queue.write(VOLUME, 1 << 20, &data)?;
        assert!(queue.read(VOLUME, 1 << 20, data.len())? == data);
    }
    appliance.succeed(&["volume", "create", "new", "--size", "1G"]);
    appliance.succeed(&["volume", "snapshot", "vol0@beside"]);

    // A host that thaws finds all its commands answered.
    let (_controller, queues) = &mut frozen[0];
    thread::scope(|scope| {
        for queue in queues {
            scope.spawn(|| (0..120).for_each(|_| assert_eq!(queue.next_reply().unwrap().status, status::SUCCESS)));
        }
    });
    Ok(())
}

/// The time in which two hosts together get these commands done, each running all of them.
fn time_of(queues: &mut [Queue; 2], command: &Command, count: usize) -> Duration {
    let began = Instant::now();
    thread::scope(|scope| {
        for queue in queues {
            scope.spawn(|| {
                let replies = queue.run_all(vec![command.clone(); count]).unwrap();
                assert!(replies.iter().all(|reply| reply.status == status::SUCCESS));
            });
        }
    });
    began.elapsed()
}

/// Only the least time is asserted, which no slow machine can make fail.
#[test]
fn a_limit_binds_all_hosts_together_and_outlasts_a_crash() {
    let appliance = Appliance::new();
    let server = appliance.serve();
    appliance.succeed(&["volume", "set", "vol0", "--max-iops", "500", "--max-bandwidth", "8MiB"]);
    drop(server);

    let _server = appliance.serve();
    let ((_annas, anna), (_berts, bert)) = (appliance.connect_as(ANNA), appliance.connect_as(BERT));
    let mut queues = [anna, bert];
    for (command, count) in [
        (VOLUME.read(0, 4096), 250),
        (VOLUME.deallocate(&[(0, 1 << 30)]), 250),
        (VOLUME.write(0, &[1; MAX_TRANSFER]), 32),
        (VOLUME.read(0, MAX_TRANSFER), 32),
    ] {
        assert!(time_of(&mut queues, &command, count) > Duration::from_millis(900));
    }
    let export = appliance.status()["exports"][0].take();
    assert!(export["max_iops"] == 500 && export["throttled"].as_u64() > Some(0), "{export}");
}

#[test]
fn a_volume_at_its_limit_holds_up_no_other_and_no_verb() -> io::Result<()> {
    let appliance = Appliance::new();
    appliance.use_one_core();
    let _server = appliance.serve();
    appliance.succeed(&["volume", "set", "vol0", "--max-iops", "1"]);
    let (mut controller, mut queue) = appliance.connect();
    // At the limit, these would take a quarter of an hour.
    let mut slow = controller.io_queues(7)?;
    for queue in &mut slow {
        (0..127).try_for_each(|_| queue.submit(VOLUME.read(0, MAX_TRANSFER)).map(drop))?;
    }
    let data = noise(1, 8 * MAX_TRANSFER);
    queue.write(SMALL_BLOCKS, 0, &data)?;
    assert!(queue.read(SMALL_BLOCKS, 0, data.len())? == data);
    appliance.succeed(&["volume", "snapshot", "vol0@slow"]);
    appliance.succeed(&["volume", "grow", "vol0", "--size", "+1G"]);
    appliance.succeed(&["host", "add", crate::common::initiator::HOST_NQN]);

    appliance.succeed(&["volume", "set", "vol0", "--max-iops", "off"]);
    thread::scope(|scope| {
        for queue in &mut slow {
            scope.spawn(|| (0..127).for_each(|_| assert_eq!(queue.next_reply().unwrap().status, status::SUCCESS)));
        }
    });
    Ok(())
}
