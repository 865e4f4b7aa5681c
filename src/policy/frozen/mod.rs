//! SepFrozen: finds the pages that will never be written again.
//!
//! The paper trains its [`Model`] on a finished run. The [`Learner`] trains the model on the shard's own writes as they
//! happen.

mod learner;
mod model;

pub use learner::Learner;
pub use model::{Features, Model, features};
