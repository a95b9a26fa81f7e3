//! Makes a sketch from rows.

use super::buckets::{Bucketer, Run};
use super::repeats::{Chooser, Repeat};
use super::{MAX_ROWS, Part, Sketch};
use crate::base::source::for_each_chunk;
use crate::{Pair, Result, Source, Workspace, sort};

impl Sketch {
    /// Every digest is below this.
    pub const DIGESTS: u64 = 1 << 46;

    /// Makes a sketch of `part`. It panics if the epsilon or the number of rows is out of range.
    pub fn build(ws: &Workspace, part: &Part) -> Result<Self> {
        let mut sketch = Self::without_values(ws, part)?;
        let mut bucketer = Bucketer::new(sketch.rows, sketch.epsilon);
        for_each_run(ws, part.columns[0], |value, size| {
            bucketer.add(run_of(value, size, part.is_rounded[0]))
        })?;
        sketch.buckets = bucketer.finish()?;
        Ok(sketch)
    }

    /// As [`Sketch::build`], but it knows which values were rounded, and which of those are equal.
    ///
    /// `digests` has each of the part's values beside 0 if it is exact, or else beside a digest of
    /// what it was rounded from. Values that are equal in both are taken for the same.
    pub fn build_rounded(ws: &Workspace, part: &Part, digests: &dyn Source<Pair>) -> Result<Self> {
        let mut sketch = Self::without_values(ws, part)?;
        assert_eq!(digests.count(), sketch.rows);
        let mut bucketer = Bucketer::new(sketch.rows, sketch.epsilon);
        let mut chooser = Chooser::new(sketch.epsilon);
        // The latest value, its rows, and whether any of them was rounded.
        let mut open = None;
        let mut close = |(value, size, is_rounded)| bucketer.add(run_of(value, size, is_rounded));
        let mut below = 0;
        for_each_run(ws, digests, |Pair { key: value, value: digest }, count| {
            let digest = digest as u64;
            assert!(digest < Self::DIGESTS);
            if digest != 0 {
                let above = sketch.rows - below - count;
                chooser.offer(Repeat { value, digest, count }, above.min(below))?;
            }
            below += count;
            match &mut open {
                Some((same, size, is_rounded)) if *same == value => {
                    *size += count;
                    *is_rounded = true;
                    Ok(())
                }
                _ => open.replace((value, count, digest != 0)).map_or(Ok(()), &mut close),
            }
        })?;
        open.map_or(Ok(()), close)?;
        sketch.buckets = bucketer.finish()?;
        sketch.repeats = chooser.finish()?;
        Ok(sketch)
    }

    fn without_values(ws: &Workspace, part: &Part) -> Result<Self> {
        let Part { types, epsilon, inversions, columns: [values, keys], is_rounded } = *part;
        let rows = values.count();
        assert!(Self::EPSILONS.contains(&epsilon) && rows <= MAX_ROWS);
        if rows == 0 {
            return Ok(Self::empty(types, epsilon));
        }
        let mut least = Extreme::new(i64::MAX);
        let mut greatest = Extreme::new(i64::MIN);
        for_each_chunk(ws, keys, |chunk| {
            let (mut low, mut high) = (least, greatest);
            for &key in chunk {
                if key <= low.key {
                    low.reach(key);
                }
                if key >= high.key {
                    high.reach(key);
                }
            }
            (least, greatest) = (low, high);
            Ok(())
        })?;
        Ok(Self {
            rows,
            keys: [least.key, greatest.key],
            rows_at_keys: [least.rows, greatest.rows],
            has_rounded_keys: is_rounded[1],
            low: inversions,
            high: inversions,
            ..Self::empty(types, epsilon)
        })
    }
}

/// The least or the greatest key so far, and the rows that have it.
#[derive(Clone, Copy)]
struct Extreme {
    key: i64,
    rows: u64,
}

impl Extreme {
    fn new(key: i64) -> Self {
        Self { key, rows: 0 }
    }

    #[inline]
    fn reach(&mut self, key: i64) {
        self.rows = if key == self.key { self.rows + 1 } else { 1 };
        self.key = key;
    }
}

#[inline]
fn run_of(value: i64, size: u64, is_rounded: bool) -> Run {
    let step = i64::from(is_rounded);
    Run { ends: [value.saturating_sub(step), value.saturating_add(step)], size }
}

/// Gives each distinct item in ascending order, and how often it occurs.
fn for_each_run<T: sort::Sortable>(
    ws: &Workspace,
    items: &dyn Source<T>,
    mut each: impl FnMut(T, u64) -> Result<()>,
) -> Result<()> {
    let mut run = None;
    sort::sorted(ws, items, &mut |chunk| {
        for &item in chunk {
            match &mut run {
                Some((same, size)) if *same == item => *size += 1,
                _ => run.replace((item, 1)).map_or(Ok(()), |(item, size)| each(item, size))?,
            }
        }
        Ok(())
    })?;
    run.map_or(Ok(()), |(item, size)| each(item, size))
}
