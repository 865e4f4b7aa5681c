//! Users that fight over a few keys, with transactions and without, and note all that they see for [`serial`].

use std::cell::{Cell, RefCell};

use fastrand::Rng;
use futures_util::future::join_all;

use super::data;
use super::life::Tally;
use super::scenario::any_engine;
use super::serial::{self, ABSENT, Event, UNKNOWN, Version};
use crate::base::error::{Error, Result};
use crate::config::TableConfig;
use crate::pool::{Durability, Pool, Table, Transaction};

const USERS: usize = 4;
const TABLES: usize = 2;
/// The keys in each table.
const KEYS: usize = 16;

pub struct Transactors {
    /// Whether media errors are to be expected.
    pub tolerant: Cell<bool>,
    pub tally: RefCell<Tally>,
    rng: RefCell<Rng>,
    /// The tables of the pool as it was last opened.
    tables: RefCell<Vec<Table>>,
    /// What the last recovery found. `events` is what each user has done since.
    before: RefCell<Vec<Version>>,
    events: RefCell<[Vec<Event>; USERS]>,
    /// Gives out times and versions.
    clock: Cell<u32>,
}

/// Four keys share their first byte, and so in the second table their shard. Some are long, so that nodes split.
fn key(place: usize) -> Vec<u8> {
    let number = (place % KEYS) as u8;
    [vec![number / 4, number], vec![7; usize::from(number % 3) * 300]].concat()
}

fn value(version: Version) -> Vec<u8> {
    let mut rng = Rng::with_seed(version.into());
    let len = [0, 20, 20, 300, 300, 1300, 1300, 9000][rng.usize(..8)];
    [version.to_le_bytes().to_vec(), data::compressible(&mut rng, len, 0.3)].concat()
}

fn version_of(found: Option<&[u8]>) -> Version {
    let Some(found) = found else { return ABSENT };
    let version = Version::from_le_bytes(*found.first_chunk().expect("a value was never written"));
    assert!(found == value(version), "a value was never written");
    version
}

impl Transactors {
    pub fn new(seed: u64) -> Self {
        Self {
            tolerant: Cell::new(false),
            tally: RefCell::default(),
            rng: Rng::with_seed(!seed).into(),
            tables: RefCell::default(),
            before: vec![ABSENT; TABLES * KEYS].into(),
            events: RefCell::default(),
            clock: Cell::new(1),
        }
    }

    /// Reads every key, and checks that a serial order explains those reads and all that was seen since the last
    /// recovery.
    pub async fn recover(&self, pool: &Pool) -> Result<()> {
        let mut tables = Vec::new();
        for number in 0..TABLES {
            let config = TableConfig {
                shard_prefix: (number == 1).then_some(1),
                engine: any_engine(&mut self.rng.borrow_mut()),
                ..TableConfig::new(format!("fought {number}"))
            };
            tables.push(match pool.table(&config.name).await {
                Err(Error::NotFound { .. }) => pool.create_table(&config).await?,
                found => found?,
            });
        }
        self.tables.replace(tables);
        let mut after = Vec::new();
        for place in 0..TABLES * KEYS {
            after.push(match self.table(place).get(key(place)).await {
                Err(error) if error.is_media_error() && self.tolerant.get() => UNKNOWN,
                found => version_of(found?.as_deref()),
            });
        }
        let (before, events) = (self.before.replace(after.clone()), self.events.take());
        if let Err(why) = serial::check(&before, &events, &after) {
            panic!("{why}\nbefore: {before:?}\nafter: {after:?}\n{events:?}");
        }
        Ok(())
    }

    /// Notes that every write that has returned is durable.
    pub fn settle(&self) {
        self.events.borrow_mut().iter_mut().flatten().for_each(|event| event.durable = true);
    }

    /// Each user's next `steps` operations.
    pub async fn work(&self, pool: &Pool, steps: u64) -> Result<()> {
        let work = async |user: usize| {
            for _ in 0..steps {
                let mut rng = self.rng.borrow_mut().fork();
                let noted = self.events.borrow()[user].len();
                let refusal = match self.step(pool, user, &mut rng).await {
                    Ok(()) => continue,
                    Err(Error::Conflict { .. }) => "transactions that met a conflict",
                    Err(Error::Full) => "transactions refused by a full pool",
                    Err(error) if error.is_media_error() && self.tolerant.get() => "transactions that met damage",
                    Err(error) => return Err(error),
                };
                self.events.borrow_mut()[user].truncate(noted);
                self.count(refusal);
            }
            Ok(())
        };
        join_all((0..USERS).map(work)).await.into_iter().collect()
    }

    /// Checks what has happened since the last crash, and deletes every key.
    pub async fn clear(&self, pool: &Pool) -> Result<()> {
        self.settle();
        self.recover(pool).await?;
        let mut transaction = pool.begin();
        (0..TABLES * KEYS).try_for_each(|place| transaction.delete(&self.table(place), key(place)))?;
        transaction
            .commit()
            .await
            .or_else(|error| if error.is_media_error() && self.tolerant.get() { Ok(()) } else { Err(error) })
    }

    async fn step(&self, pool: &Pool, user: usize, rng: &mut Rng) -> Result<()> {
        let durability = if rng.bool() { Durability::Durable } else { Durability::Relaxed };
        let (place, durable) = (rng.usize(..TABLES * KEYS), durability == Durability::Durable);
        let table = self.table(place).with_durability(durability);
        match rng.u8(..10) {
            0 | 1 => return self.watch(user, place).await,
            2 => {
                let version = self.tick();
                self.begin(user, Event { durable, writes: vec![(place, version)], ..Event::default() });
                table.put(key(place), value(version)).await?;
            }
            3..=5 => {
                let mut transaction = pool.begin();
                transaction.set_durability(durability);
                let event = self.play(&mut transaction, rng).await?;
                self.begin(user, Event { durable, ..event });
                transaction.commit().await?;
                self.count("transactions committed");
            }
            _ => self.retry(pool, user, rng, durability).await?,
        }
        self.last(user, |event| event.returned = Some(self.tick().into()));
        Ok(())
    }

    /// Plain gets, of `place` and of what others are committing, which is where half a commit would show.
    async fn watch(&self, user: usize, place: usize) -> Result<()> {
        let mut places = vec![place];
        for event in self.events.borrow().iter().filter_map(|events| events.last()) {
            places.extend(event.writes.iter().filter(|_| event.returned.is_none()).map(|(place, _)| place));
        }
        for place in places.repeat(3) {
            self.begin(user, Event::default());
            let found = version_of(self.table(place).get(key(place)).await?.as_deref());
            self.last(user, |event| (event.reads, event.returned) = (vec![(place, found)], Some(self.tick().into())));
        }
        Ok(())
    }

    /// Runs a transaction with `Pool::transact`. Now and then the body fails, which shows its user what it has read all
    /// the same.
    async fn retry(&self, pool: &Pool, user: usize, rng: &mut Rng, durability: Durability) -> Result<()> {
        let (noted, fails, mut tries) = (self.events.borrow()[user].len(), rng.u8(..5) == 0, 0);
        let body = async |transaction: &mut Transaction| {
            self.events.borrow_mut()[user].truncate(noted);
            tries += 1;
            transaction.set_durability(durability);
            let event = self.play(transaction, &mut rng.clone()).await?;
            if fails {
                self.begin(user, Event { writes: Vec::new(), ..event });
                return Err(Error::Invalid(String::new()));
            }
            self.begin(user, Event { durable: durability == Durability::Durable, ..event });
            Ok(())
        };
        match pool.transact(body).await {
            Err(Error::Invalid(_)) if fails => self.count("transactions rolled back"),
            Err(error @ Error::Conflict { .. }) => panic!("a transaction has starved: {error}"),
            result => result.map(|()| self.count("transactions committed"))?,
        }
        self.tally.borrow_mut().add("transactions tried again", tries - 1);
        Ok(())
    }

    async fn play(&self, transaction: &mut Transaction, rng: &mut Rng) -> Result<Event> {
        let (mut event, only_reads) = (Event::default(), rng.u8(..5) == 0);
        let see = |event: &mut Event, place, found| match event.writes.iter().rfind(|(written, _)| *written == place) {
            Some((_, own)) => assert_eq!(found, *own, "a transaction does not see its own write"),
            None => event.reads.push((place, found)),
        };
        for _ in 0..rng.u8(1..=7) {
            let place = rng.usize(..TABLES * KEYS);
            let table = self.table(place);
            match rng.u8(..if only_reads { 4 } else { 8 }) {
                0..=2 => see(&mut event, place, version_of(transaction.get(&table, key(place)).await?.as_deref())),
                3 => {
                    let last = (place + rng.usize(..6)).min(place / KEYS * KEYS + KEYS - 1);
                    let (mut places, limit) = (Vec::from_iter(place..=last), rng.usize(1..6));
                    let mut scan = transaction.scan(&table, key(place)..=key(last));
                    if rng.bool() {
                        places.reverse();
                        scan = scan.reverse();
                    }
                    let rows = scan.limit(limit).collect().await?;
                    let is_cut = rows.len() == limit;
                    let mut rows = rows.into_iter().peekable();
                    for place in places {
                        if is_cut && rows.peek().is_none() {
                            break;
                        }
                        let found = rows.next_if(|(found, _)| *found == key(place)).map(|(_, value)| value);
                        see(&mut event, place, version_of(found.as_deref()));
                    }
                    assert_eq!(rows.next(), None, "a scan is out of order, or leaves its range");
                }
                4 => {
                    transaction.delete(&table, key(place))?;
                    event.writes.push((place, ABSENT));
                }
                _ => {
                    let version = self.tick();
                    transaction.put(&table, key(place), value(version))?;
                    event.writes.push((place, version));
                }
            }
        }
        Ok(event)
    }

    fn table(&self, place: usize) -> Table {
        self.tables.borrow()[place / KEYS].clone()
    }

    fn tick(&self) -> u32 {
        self.clock.replace(self.clock.get() + 1)
    }

    fn begin(&self, user: usize, event: Event) {
        self.events.borrow_mut()[user].push(Event { began: self.tick().into(), ..event });
    }

    fn last(&self, user: usize, change: impl FnOnce(&mut Event)) {
        change(self.events.borrow_mut()[user].last_mut().expect("it has begun"));
    }

    fn count(&self, what: &'static str) {
        self.tally.borrow_mut().add(what, 1);
    }
}
