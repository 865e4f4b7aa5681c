//! Searches for a serial order that explains what transactions saw. The search knows nothing of how the engine commits.
//!
//! The order must respect time: what had returned before another began to commit comes first. A scan counts as a read
//! of every key that it covered, there or not, so phantoms are ordinary wrong reads.

use rustc_hash::FxHashSet;

/// Tells one write from all others.
pub type Version = u32;
pub const ABSENT: Version = 0;
/// The version of a key that could not be read, which matches any version.
pub const UNKNOWN: Version = Version::MAX;
/// The most steps of a search. Sound histories take a few steps for each transaction.
const MOST_STEPS: usize = 2_000_000;

/// One transaction, or one plain read or write. Keys are places in the state.
#[derive(Clone, Debug, Default)]
pub struct Event {
    pub began: u64,
    /// When the event returned, or `None` if a crash came first.
    pub returned: Option<u64>,
    pub durable: bool,
    pub reads: Vec<(usize, Version)>,
    pub writes: Vec<(usize, Version)>,
}

fn agree(one: Version, other: Version) -> bool {
    one == other || one == UNKNOWN || other == UNKNOWN
}

/// Checks each user's events, which ended in a crash, against the states before them and after the recovery.
pub fn check(before: &[Version], users: &[Vec<Event>], after: &[Version]) -> Result<(), &'static str> {
    if !has_order(before, users, |event| event.returned.is_some(), &[]) {
        return Err("no serial order explains what the transactions saw");
    }
    if !has_order(before, users, |event| event.returned.is_some() && event.durable, after) {
        return Err("what the crash has left is no serial order of whole transactions with all the durable ones");
    }
    Ok(())
}

/// Whether a serial order exists. Events that are not `required` may be left out.
fn has_order(before: &[Version], users: &[Vec<Event>], required: impl Fn(&Event) -> bool, after: &[Version]) -> bool {
    let matters = |event: &&Event| required(event) || !event.writes.is_empty();
    let users: Vec<Vec<_>> = users.iter().map(|events| events.iter().filter(matters).collect()).collect();
    let (mut open, mut seen) = (vec![(vec![0; users.len()], before.to_vec())], FxHashSet::default());
    while let Some((places, state)) = open.pop().filter(|_| seen.len() < MOST_STEPS) {
        if !seen.insert((places.clone(), state.clone())) {
            continue;
        }
        let mut next: Vec<_> =
            (0..users.len()).filter_map(|user| Some((user, *users[user].get(places[user])?))).collect();
        if next.is_empty() && state.iter().zip(after).all(|(&one, &other)| agree(one, other)) {
            return true;
        }
        let deadline = next.iter().filter_map(|(_, event)| event.returned).min().unwrap_or(u64::MAX);
        next.retain(|(_, event)| event.began < deadline);
        let fits = |event: &Event| event.reads.iter().all(|&(key, version)| agree(state[key], version));
        // A reader that fits now loses nothing by going first.
        if let Some(&reader) = next.iter().find(|(_, event)| event.writes.is_empty() && fits(event)) {
            next = vec![reader];
        }
        // What is pushed last is tried first.
        next.sort_by_key(|(_, event)| std::cmp::Reverse(event.began));
        let step = |user: usize, writes: &[(usize, Version)]| {
            let (mut places, mut state) = (places.clone(), state.clone());
            places[user] += 1;
            writes.iter().for_each(|&(key, version)| state[key] = version);
            (places, state)
        };
        open.extend(next.iter().filter(|(_, event)| !required(event)).map(|&(user, _)| step(user, &[])));
        open.extend(next.iter().filter(|(_, event)| fits(event)).map(|&(user, event)| step(user, &event.writes)));
    }
    false
}

#[test]
fn anomalies_have_no_order() {
    let event = |reads: &[_], writes: &[_]| {
        vec![Event { began: 1, returned: Some(2), durable: true, reads: reads.into(), writes: writes.into() }]
    };
    let changed = |mut events: Vec<Event>, change: fn(&mut Event)| {
        change(&mut events[0]);
        events
    };
    let (both, nothing) = ([(0, 1), (1, 2)], [(0, ABSENT), (1, ABSENT)]);
    let cut_off = changed(event(&[], &[(0, 3), (1, 4)]), |event| event.returned = None);
    let relaxed = changed(event(&[], &[(0, 3)]), |event| event.durable = false);
    let later = changed(event(&[(0, 1)], &[]), |event| (event.began, event.returned) = (3, Some(4)));
    for (name, before, users, after, is_sound) in [
        ("two updates", [1, 2], vec![event(&[(0, 3)], &[(0, 4)]), event(&both, &[(0, 3)])], [4, 2], true),
        ("lost update", [1, 2], vec![event(&both, &[(0, 4)]), event(&both, &[(0, 3)])], [4, 2], false),
        ("write skew", [1, 2], vec![event(&both, &[(0, 3)]), event(&both, &[(1, 4)])], [3, 4], false),
        ("phantom", [ABSENT; 2], vec![event(&nothing, &[(0, 3)]), event(&nothing, &[(1, 4)])], [3, 4], false),
        ("stale read", [1, 2], vec![event(&[], &[(0, 3)]), later], [3, 2], false),
        ("cut off and kept", [1, 2], vec![cut_off.clone()], [3, 4], true),
        ("cut off and lost", [1, 2], vec![cut_off.clone()], [1, 2], true),
        ("half a commit", [1, 2], vec![cut_off], [3, 2], false),
        ("lost though durable", [1, 2], vec![event(&[], &[(0, 3)])], [1, 2], false),
        ("relaxed and lost", [1, 2], vec![relaxed.clone()], [1, 2], true),
        ("lost under its reader", [1, 2], vec![relaxed, event(&[(0, 3)], &[(1, 4)])], [1, 4], false),
    ] {
        assert_eq!(check(&before, &users, &after).is_ok(), is_sound, "{name}");
    }
}
