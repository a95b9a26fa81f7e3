//! Sequencing by a key that never rises, which takes no sorting.

use std::hint::select_unpredictable;

use crate::base::memory;
use crate::base::packed_tape::PackedTape;
use crate::base::source::Scan;
use crate::{Result, Source, Workspace};

/// A list from its last item to its first.
pub(super) struct Backwards<'a>(pub &'a dyn Source<i64>);

impl Source<i64> for Backwards<'_> {
    fn count(&self) -> u64 {
        self.0.count()
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        self.0.read(self.count() - start - out.len() as u64, out)?;
        out.reverse();
        Ok(())
    }
}

/// `values` by runs of equal `keys`, from the last run to the first, but each run forwards.
pub(super) fn by_runs<'w>(
    ws: &'w Workspace<'w>,
    keys: &dyn Source<i64>,
    values: &dyn Source<i64>,
) -> Result<PackedTape<'w>> {
    let len = values.count();
    let chunk = len.min(ws.chunk::<i64>() as u64) as usize;
    let mut out = PackedTape::new(ws, len)?;
    let mut buffer = memory::zeroed(chunk)?;
    let mut turned = memory::zeroed(chunk)?;
    let mut depths = memory::zeroed(chunk)?;
    let copy = |range: std::ops::Range<u64>, buffer: &mut [i64], out: &mut PackedTape| {
        range.clone().step_by(chunk).try_for_each(|start| {
            ws.poll()?;
            let part = &mut buffer[..(range.end - start).min(chunk as u64) as usize];
            values.read(start, part)?;
            out.extend(part, |&value| value)
        })
    };
    // The run that the chunks so far begin with may begin earlier. It ends at `open_end`.
    let (mut open_key, mut open_end) = (None, len);
    let mut scan = Scan::new(ws, keys);
    while let Some((start, keys)) = scan.backward()? {
        if open_key == Some(keys[0]) {
            continue;
        }
        // The runs from `head` to `tail` are whole.
        let head = keys.partition_point(|&key| key == keys[0]);
        let tail = keys.partition_point(|&key| Some(key) != open_key);
        copy(start + tail as u64..open_end, &mut buffer, &mut out)?;
        values.read(start, &mut buffer[..keys.len()])?;
        turn(&keys[head..tail], &buffer[head..tail], &mut depths, &mut turned[head..tail]);
        out.extend(&turned[head..tail], |&value| value)?;
        open_key = Some(keys[0]);
        open_end = start + head as u64;
    }
    copy(0..open_end, &mut buffer, &mut out)?;
    Ok(out)
}

/// Fills `out` with the runs of `values` in reverse order, without a branch on where they end.
/// `depths` is room for how far into its run each value is.
fn turn(keys: &[i64], values: &[i64], depths: &mut [u32], out: &mut [i64]) {
    let mut depth = 0;
    depths[0] = 0;
    for (slot, pair) in depths[1..].iter_mut().zip(keys.windows(2)) {
        depth = select_unpredictable(pair[0] == pair[1], depth + 1, 0);
        *slot = depth;
    }
    let mut run_start = 0;
    for (done, (&value, &depth)) in values.iter().zip(&*depths).rev().enumerate() {
        out[run_start + depth as usize] = value;
        run_start = select_unpredictable(depth == 0, done + 1, run_start);
    }
}
