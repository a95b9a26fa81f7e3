//! Where rows wait between the transition function and the final function.

mod budget;
mod file_set;
mod handover;
mod lanes;
mod parcel;
mod pool;
mod scratchpad;
mod spool;
mod temp_file;

pub use file_set::ParallelRun;
pub use lanes::Lanes;
pub use parcel::{Packing, Unpacking};
pub use pool::Pool;
pub use scratchpad::with_workspace;
pub use spool::Spool;
pub use temp_file::install_hook;

pub const BLOCK_SIZE: usize = pgrx::pg_sys::BLCKSZ as usize;
