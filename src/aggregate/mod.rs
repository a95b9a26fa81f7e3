//! The support functions of the aggregates, which `sql/` puts together.

mod arguments;
mod batch;
mod conversion;
mod coordinates;
mod finals;
mod mistakes;
mod partial;
mod portable;
mod scalars;
mod signature;
mod sketch;
mod state;
mod statistics;
mod transition;
mod window;

pub use batch::{BatchCall, Sender};
pub use conversion::widening;
pub use signature::{Input, ORDERED, PREAMBLE, Signature};
