//! How long the first version of a page lives, for each table or volume. A new page has no history, so it is judged by
//! the other pages of its kind and object.

use super::{Now, Page};

/// Objects beyond this many share their figures.
const OBJECTS: usize = 64;
/// The figures are halved when they cover this many first versions.
const MEMORY: f32 = 8192.0;

#[derive(Clone, Copy, Default)]
struct Tally {
    born: f32,
    died: f32,
    lived: f32,
}

pub struct FirstWrites([Tally; OBJECTS]);

impl Default for FirstWrites {
    fn default() -> Self {
        Self([Tally::default(); OBJECTS])
    }
}

impl FirstWrites {
    /// Must be shown every page that is placed. Returns the expected lifetime of a new page of the same kind and
    /// object.
    pub fn note(&mut self, page: &Page, now: Now) -> f32 {
        let tally = &mut self.0[(usize::from(page.id.object().0) * 3 + page.id.kind() as usize) % OBJECTS];
        match page.age {
            None => tally.born += 1.0,
            Some(age) if page.was_first && !page.moved => {
                (tally.died, tally.lived) = (tally.died + 1.0, tally.lived + age)
            }
            Some(_) => {}
        }
        if tally.born.max(tally.died) > MEMORY {
            *tally = Tally { born: tally.born / 2.0, died: tally.died / 2.0, lived: tally.lived / 2.0 };
        }
        // First versions that have not died are taken to last as long as an average page.
        let survivors = (tally.born - tally.died).max(1.0);
        (tally.lived + survivors * now.pages) / (tally.died + survivors)
    }
}
