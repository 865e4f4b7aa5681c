//! One step of a compaction: merges the fronts of some runs into one run of the level below them.
//!
//! The step starts at the lowest key of its upper inputs, and takes every item of all its inputs up to where it ends.
//! So what the step leaves of its inputs lies wholly above the new run.

use std::cmp::Reverse;
use std::rc::Rc;

use super::commit::Change;
use super::input::{Input, Position, Stop};
use super::output::Output;
use super::plan::{Job, Upper};
use super::unchanged::{Event, State};
use super::{Lsm, Table};
use crate::base::error::Result;
use crate::base::options::Remap;
use crate::btree::KeyRange;
use crate::format::PageKind;
use crate::format::lsm::{Counts, Fence, Listed, Scar, Value};
use crate::format::node::Overflow;

/// How many blocks all inputs together read ahead.
const READ_AHEAD: usize = 48;
/// A step ends when it has this many frees to schedule or to cancel, has this many blocks to free, or has passed this
/// many runs' worth of items.
const MOST_RANGES: usize = 512;
const MOST_FREED: usize = 2048;
const MOST_PASSED_RUNS: u64 = 4;

#[doc(alias = "compaction")]
struct Merge<'a> {
    lsm: &'a Lsm,
    table: &'a Table,
    /// The inputs, newest first: those of the upper tiers, and then that of the output level, if it has runs among
    /// these keys.
    inputs: Vec<Input<'a>>,
    level: u64,
    /// The scars of the upper tiers and of the output level.
    scars: Vec<Rc<Scar>>,
    remap: Remap,
    output: Output<'a>,
    /// The input whose block is [`State::InProgress`]. The output of that block's items is deferred.
    in_progress: Option<usize>,
    passed: Counts,
    /// The lowest and highest key that the step has passed.
    span: Option<(Vec<u8>, Vec<u8>)>,
}

impl Lsm {
    /// Does the next step of `job`. Returns false if no step was left.
    pub(super) async fn merge_step(&self, table: &Table, job: &mut Job) -> Result<bool> {
        let (scar, error) = match self.try_merge_step(table, job).await {
            Ok(worked) => return Ok(worked),
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::Lost(scar, error)) => (scar, error),
        };
        #[cfg(test)]
        crate::base::marks::Mark::Scarred.hit();
        tracing::warn!("{error}; its keys are lost");
        let change = Change { new: vec![Listed::Scar(Rc::new(scar))], ..Change::default() };
        self.commit(table, change).await.map(|()| true)
    }

    async fn try_merge_step(&self, table: &Table, job: &mut Job) -> Result<bool, Stop> {
        let (uppers, level, newest) = self.inputs_of(table, &job.upper);
        let Some(start) = uppers.iter().map(|run| run.first.clone()).min() else { return Ok(false) };
        #[cfg(test)]
        crate::base::marks::Mark::Merge.hit();
        let lower = {
            let tiers = table.tiers.borrow();
            // A small run just before `start` is taken along, or ascending keys would leave one behind with each job.
            let before = tiers.run_before(level, Some(&start)).filter(|run| !job.has_begun && self.is_small(run));
            before.or_else(|| tiers.run_from(level, &start))
        };
        job.has_begun = true;
        let mut inputs = Vec::new();
        for run in uppers {
            inputs.push(Input::open(self, table, run, matches!(job.upper, Upper::Fresh { .. })).await?);
        }
        if let Some(run) = lower {
            inputs.push(Input::open(self, table, run, true).await?);
        }

        let is_involved = |scar: &&Rc<Scar>| (level..=newest).contains(&scar.tier);
        let scars = table.tiers.borrow().scars.iter().filter(is_involved).cloned().collect();
        // `Remap::On` leaves blocks partly empty, for which a full pool has no room.
        let remap = if self.remap == Remap::On && self.is_tight() { Remap::Base } else { self.remap };
        let (output, (in_progress, passed, span)) = (Output::new(self, table, level), Default::default());
        let mut merge = Merge { lsm: self, table, inputs, level, scars, remap, output, in_progress, passed, span };
        merge.run().await?;
        merge.commit().await?;
        Ok(true)
    }
}

impl Merge<'_> {
    fn positions(&self) -> impl Iterator<Item = (usize, &Position)> {
        self.inputs.iter().enumerate().filter_map(|(which, input)| Some((which, input.at.as_ref()?)))
    }

    async fn run(&mut self) -> Result<(), Stop> {
        // The first of several inputs with equal keys has the newest item.
        while let Some((which, _)) = self.positions().min_by_key(|(_, at)| at.key()) {
            if self.is_spent() {
                self.emit_deferred();
                break;
            }
            if self.in_progress.is_none() && (self.output.is_full() || self.has_left_uppers_behind(which)) {
                break;
            }
            if self.index_proves_unchanged(which) {
                self.emit_deferred();
                let at = self.inputs[which].position();
                let (fence, is_unread) = (at.fence().clone(), at.block.is_none());
                if self.remap.retains(&fence, self.output.open_fill()) {
                    self.note_passed(fence.first(), fence.last(), fence.counts);
                    self.output.done.unread_blocks += u64::from(is_unread);
                    self.output.remap(fence);
                    self.inputs[which].pass_block().await?;
                } else {
                    self.inputs[which].position().state = State::Changed;
                }
            } else {
                self.take_key(which).await?;
            }
            if self.output.needs_pause() {
                self.output.pause().await?;
            }
        }
        Ok(())
    }

    fn is_spent(&self) -> bool {
        let change = &self.output.change;
        change.scheduled_frees.len() + change.guards.len() >= MOST_RANGES
            || self.inputs.iter().map(|input| input.spent.len()).sum::<usize>() >= MOST_FREED
            || self.passed.weight() >= MOST_PASSED_RUNS * self.lsm.sizes.run
    }

    /// Whether the next key is the first of a run in the output level that can stay as it is.
    fn has_left_uppers_behind(&self, which: usize) -> bool {
        let Some(at) = self.inputs[which].at.as_ref().filter(|at| at.run.tier == self.level) else { return false };
        let mut uppers = self.positions().filter(|(other, _)| *other != which).peekable();
        let gathers = self.lsm.is_small(&at.run) && uppers.peek().is_some();
        !at.has_begun() && !gathers && uppers.all(|(_, upper)| *upper.key() > *at.run.last)
    }

    fn index_proves_unchanged(&self, which: usize) -> bool {
        let at = self.inputs[which].at.as_ref().expect("the input with the next key is not at its end");
        self.remap != Remap::Off
            && at.state == State::Begin
            && self.positions().all(|(other, rival)| other == which || rival.key() > at.fence().last())
            && self.loses_nothing(at.fence())
    }

    /// Whether a block has no item that compaction would drop even if no other input had its key.
    fn loses_nothing(&self, fence: &Fence) -> bool {
        let hides_something = || {
            let tiers = self.table.tiers.borrow();
            tiers.covering(fence.first(), ..self.level).any(|run| *run.last >= *fence.last())
        };
        !self.scars.iter().any(|scar| *scar.start <= *fence.last() && *fence.first() < *scar.end)
            && (fence.counts.tombstones == 0 || hides_something())
    }

    async fn read(&mut self, which: usize) -> Result<(), Stop> {
        let input = &self.inputs[which];
        let Some(at) = input.at.as_ref().filter(|at| at.block.is_none()) else { return Ok(()) };
        let will_be_read = |fence: &&Fence| {
            let mut others = self.inputs.iter().enumerate().filter(|(other, _)| *other != which);
            !self.remap.retains(fence, 0.0)
                || !self.loses_nothing(fence)
                || others.any(|(_, other)| other.reaches_into(fence))
        };
        let most = if input.has_nothing_ahead() { READ_AHEAD / self.inputs.len() } else { 0 };
        let later =
            at.upcoming().iter().skip(1).take(4 * most).filter(will_be_read).take(most).map(|fence| fence.block);
        let later = later.collect();
        self.output.done.read_blocks += self.inputs[which].read(later).await?;
        Ok(())
    }

    /// Deals with all items for the next key, of which the input `newest` has the newest.
    async fn take_key(&mut self, newest: usize) -> Result<(), Stop> {
        self.read(newest).await?;
        let at = self.inputs[newest].position();
        let (block, item, tier) = (at.block.clone().expect("the input's block has been read"), at.item, at.run.tier);
        let (key, value) = (block.key(item), block.value(item));
        for older in newest + 1..self.inputs.len() {
            if self.inputs[older].at.as_ref().is_some_and(|at| at.key() == key) {
                self.read(older).await?;
                self.drop_item(older).await?;
            }
        }
        let is_hidden = self.scars.iter().any(|scar| scar.tier > tier && scar.covers(key));
        if is_hidden || (value == Value::Deleted && self.table.tiers.borrow().is_floor(self.level, key)) {
            return self.drop_item(newest).await;
        }

        if self.in_progress != Some(newest) {
            self.emit_deferred();
        }
        self.note_passed(key, key, Counts::of(key, value));
        let at = self.inputs[newest].position();
        at.state = if self.remap == Remap::Off { State::Changed } else { at.state.after(Event::Reserved) };
        match (at.state, value) {
            (State::InProgress, _) => self.in_progress = Some(newest),
            (_, Value::Long(overflow)) if self.remap == Remap::Off => {
                let overflow = Box::pin(self.rewrite(overflow)).await?;
                self.output.push(key, Value::Long(overflow));
            }
            _ => self.output.push(key, value),
        }
        self.advance(newest).await
    }

    async fn drop_item(&mut self, which: usize) -> Result<(), Stop> {
        if self.in_progress == Some(which) {
            self.emit_deferred();
        }
        let at = self.inputs[which].position();
        at.state = at.state.after(Event::Dropped);
        let (block, item) = (at.block.clone().expect("the input's block has been read"), at.item);
        let (key, value) = (block.key(item), block.value(item));
        self.output.change.scheduled_frees.extend(value.overflow().map(|overflow| overflow.range(self.table.id)));
        self.note_passed(key, key, Counts::of(key, value));
        self.advance(which).await
    }

    async fn advance(&mut self, which: usize) -> Result<(), Stop> {
        if !self.inputs[which].pass_item() {
            return Ok(());
        }
        let at = self.inputs[which].position();
        let is_unchanged = at.state.after(Event::End) == State::Unchanged;
        let is_remapped = is_unchanged && self.remap.retains(at.fence(), self.output.open_fill());
        if is_remapped {
            self.output.remap(at.fence().clone());
            self.in_progress = None;
        } else if is_unchanged {
            self.emit_deferred();
        }
        self.inputs[which].leave_block(is_remapped).await
    }

    /// Outputs the deferred items of the block in progress, as that block is not going to be remapped.
    fn emit_deferred(&mut self) {
        let Some(which) = self.in_progress.take() else { return };
        let at = self.inputs[which].position();
        at.state = at.state.after(Event::Switch);
        let block = at.block.as_ref().expect("the input's block has been read");
        (0..at.item).for_each(|item| self.output.push(block.key(item), block.value(item)));
    }

    fn note_passed(&mut self, first: &[u8], last: &[u8], counts: Counts) {
        last.clone_into(&mut self.span.get_or_insert_with(|| (first.to_vec(), Vec::new())).1);
        self.passed += counts;
    }

    /// Copies a long value, unless it is damaged or the pool is short of room. Returns where the value lies afterwards.
    async fn rewrite(&mut self, old: Overflow) -> Result<Overflow> {
        let (store, table) = (&*self.lsm.store, self.table.id);
        if self.lsm.free_room() < 2 * i64::from(old.len) {
            return Ok(old);
        }
        let value = match store.read_long(table, old).await {
            Err(error) if error.is_media_error() => return Ok(old),
            value => value?,
        };
        let (guard, new) = store.write_long(table, &value).await?;
        self.output.change.guards.push(guard);
        self.output.change.scheduled_frees.push(old.range(table));
        self.output.done.copied_bytes += value.len() as u64;
        Ok(new)
    }

    async fn commit(self) -> Result<()> {
        let Self { lsm, table, level, .. } = self;
        let (mut change, done) = self.output.finish().await?;
        self.inputs.into_iter().for_each(|input| input.close(&mut change));
        if let Some((first, last)) = self.span {
            carry_scars(self.scars, (first, KeyRange::after(&last)), level, &mut change);
        }
        let freed = change.freed.iter().filter(|id| id.kind() == PageKind::Items).count() as u64;
        lsm.commit(table, change).await?;
        table.outgrows_input.set(lsm.is_overfull() && done.written_blocks > freed + 1);
        table.work.borrow_mut().note_merge(level, done);
        Ok(())
    }
}

/// Moves down to `level` the parts of `scars` that lie among the keys that have been merged. The items that were newer
/// than those scars are now in `level`, and the items that the scars hid are gone.
fn carry_scars(scars: Vec<Rc<Scar>>, (start, end): (Vec<u8>, Vec<u8>), level: u64, change: &mut Change) {
    let mut pieces = Vec::new();
    for scar in &scars {
        let cuts =
            [&scar.start, (&start).clamp(&scar.start, &scar.end), (&end).clamp(&scar.start, &scar.end), &scar.end];
        for (ends, tier) in cuts.windows(2).zip([scar.tier, level, scar.tier]).filter(|(ends, _)| ends[0] < ends[1]) {
            pieces.push(Scar { tier, start: ends[0].clone(), end: ends[1].clone(), ..Scar::clone(scar) });
        }
    }
    pieces.sort_by(|a, b| (a.page, Reverse(a.tier), &a.start).cmp(&(b.page, Reverse(b.tier), &b.start)));
    pieces.dedup_by(|next, joined| {
        let touches = (next.page, next.tier) == (joined.page, joined.tier) && next.start == joined.end;
        if touches {
            joined.end = std::mem::take(&mut next.end);
        }
        touches
    });
    change.gone.extend(scars.iter().filter(|scar| !pieces.contains(scar)).cloned().map(Listed::Scar));
    pieces.retain(|piece| !scars.iter().any(|scar| **scar == *piece));
    change.new.extend(pieces.into_iter().map(|piece| Listed::Scar(Rc::new(piece))));
}
