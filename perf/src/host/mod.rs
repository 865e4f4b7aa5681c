//! What every kind of measurement needs of the machine that it runs on.

pub mod machine;
pub mod process;
pub mod progress;
pub mod scratch;
