//! The real engine on one thread, with model drives and a simulated clock, all driven by a seed.
//!
//! A seed picks a [`Scenario`] and lives one pool through many crashes. Clients check every read against what they
//! wrote; after each crash, what they read back is checked against what may have survived. `docs/durability.md` gives
//! the fault mix. `SEED=n` replays one seed, and `make soak` runs as many as asked.

mod cases;
mod client;
mod damage;
mod data;
mod fuzz;
mod history;
mod life;
mod released;
mod rig;
mod scenario;
mod serial;
mod sharer;
mod tests;
mod transactors;
mod world;
