//! Compare, and the fused Compare and Write with which clusters take locks.

use std::sync::Barrier;
use std::{io, thread};

use crate::common::appliance::{Appliance, SMALL_BLOCKS, VOLUME};
use crate::common::initiator::status::*;
use crate::common::initiator::{ANNA, BERT, Bulk, MAX_TRANSFER};
use crate::common::noise;

const WON: [u16; 2] = [SUCCESS, SUCCESS];
const LOST: [u16; 2] = [COMPARE_FAILURE, FAILED_FUSED];

#[test]
fn two_hosts_that_race_for_a_block_never_both_win_and_the_winner_outlasts_a_crash() -> io::Result<()> {
    let appliance = Appliance::new();
    // The first fits a capsule and is part of a block, and the second has its data asked for.
    for (namespace, offset, length, rounds) in [(SMALL_BLOCKS, 1536, 512, 400), (VOLUME, 1 << 16, 1 << 16, 100)] {
        let server = appliance.serve();
        let (mut hosts, mut current) = ([ANNA, BERT].map(|host| appliance.connect_as(host)), vec![0; length]);
        for round in 0..rounds {
            let (start, own) = (Barrier::new(2), [0, 1].map(|host| noise(2 * round + host, length)));
            let outcomes: Vec<_> = thread::scope(|scope| {
                let racers: Vec<_> = (hosts.iter_mut().zip(&own))
                    .map(|((_, queue), own)| {
                        let (pair, start) = (namespace.compare_and_write(offset, &current, own), &start);
                        scope.spawn(move || (start.wait(), queue.statuses(pair)).1)
                    })
                    .collect();
                racers.into_iter().map(|racer| racer.join().unwrap()).collect()
            });
            assert!(outcomes == [WON, LOST] || outcomes == [LOST, WON], "round {round}: {outcomes:x?}");
            current = own[usize::from(outcomes[1] == WON)].clone();
        }
        drop(server);
        let _server = appliance.serve();
        assert!(appliance.connect().1.read(namespace, offset, length)? == current);
    }
    Ok(())
}

#[test]
fn a_comparison_sees_every_byte_and_every_kind_of_change() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let mut data = noise(1, MAX_TRANSFER);
    queue.write(VOLUME, 0, &data)?;
    assert_eq!(queue.statuses([VOLUME.compare(0, &data), VOLUME.compare(1 << 30, &[0; 4096])]), [SUCCESS; 2]);
    data[MAX_TRANSFER - 1] ^= 1;
    let reply = queue.run(VOLUME.compare(0, &data))?;
    assert_eq!((reply.status, reply.do_not_retry), (COMPARE_FAILURE, true));
    for change in VOLUME.changes() {
        queue.write(VOLUME, 0, &data[..4096])?;
        queue.succeed(change)?;
        assert_eq!(queue.statuses(VOLUME.compare_and_write(0, &data[..4096], &[1; 4096])), LOST);
    }
    Ok(())
}

#[test]
fn a_pair_that_is_wrong_writes_nothing_and_the_queue_goes_on() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let (zeros, ones) = ([0; 8192], [1; 8192]);
    let pair = |offset, length| VOLUME.compare_and_write(offset, &zeros[..length], &ones[..length]);
    assert_eq!(queue.statuses(pair(60 << 10, 8192)), [ATOMIC_UNIT_EXCEEDED, FAILED_FUSED]);
    assert_eq!(queue.statuses(pair(8 << 30, 4096)), [OUT_OF_RANGE, FAILED_FUSED]);
    let [compare, write] = pair(0, 4096);
    for wrong in [
        [compare.clone(), pair(4096, 4096)[1].clone()],
        [compare.clone(), pair(0, 8192)[1].clone()],
        [SMALL_BLOCKS.compare(0, &zeros[..512]).with(0, 1 << 8), write.clone()],
        [VOLUME.write(0, &ones[..4096]).with(0, 1 << 8), write.clone()],
        [compare.clone(), VOLUME.write_zeroes(0, 4096, false).with(0, 2 << 8)],
    ] {
        assert!(!queue.statuses(wrong).contains(&SUCCESS));
    }
    assert_eq!(queue.statuses([write]), [MISSING_FUSED]);
    assert_eq!(queue.statuses([compare, VOLUME.read(0, 4096)]), [MISSING_FUSED, SUCCESS]);
    assert!(queue.read(VOLUME, 0, MAX_TRANSFER)? == [0; MAX_TRANSFER]);
    assert_eq!(queue.statuses(pair(0, 8192)), WON);
    Ok(())
}
