//! Where the cells of a cutting go: to be counted, or to be sampled.

use crate::base::point::Point;
use crate::{Pair, Result, Source};

/// Receives each cell as soon as it is complete.
pub(crate) trait Sink {
    /// A cell whose pairs are those of `points` with the blue point at or below `ceiling`.
    fn cell<P: Point>(&mut self, points: &dyn Source<P>, ceiling: i64) -> Result<()>;

    /// A cell of all the red points of `list` and a few of its blue ones, which are given as
    /// position and key. It is what the second cutting comes to when its floor never rises.
    fn thin_cell<P: Point>(&mut self, list: &dyn Source<P>, blues: &[Pair]) -> Result<()>;

    /// A lower bound on the pairs in the cells so far.
    fn found(&self) -> u128;
}
