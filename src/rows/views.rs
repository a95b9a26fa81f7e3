//! Lists that are computed from others as they are read.

use inversions_core::{Coloured, Pair, Result, Source};

pub type Words<'a> = Box<dyn Source<i64> + 'a>;

/// Items converted at a time, on the stack.
const STEP: usize = 1024;

/// Short reads use less of the stack, which has to be cleared.
const SHORT: usize = 32;

/// What `convert` makes of each word.
pub struct Mapped<'a, F>(pub Words<'a>, pub F);

impl<F: Fn(i64) -> i64> Source<i64> for Mapped<'_, F> {
    fn count(&self) -> u64 {
        self.0.count()
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        self.0.read(start, out)?;
        out.iter_mut().for_each(|word| *word = self.1(*word));
        Ok(())
    }
}

/// The numbers below this one.
pub struct Numbers(pub u64);

impl Source<i64> for Numbers {
    fn count(&self) -> u64 {
        self.0
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        out.iter_mut().zip(start as i64..).for_each(|(out, number)| *out = number);
        Ok(())
    }
}

/// Calls `visit` with the words of both lists at each of `len` positions, numbered from `start`.
#[inline(always)]
fn zip(
    lists: &[Words; 2],
    start: u64,
    len: usize,
    mut visit: impl FnMut(usize, i64, i64),
) -> Result<()> {
    let mut run = |first: &mut [i64], second: &mut [i64]| {
        for done in (0..len).step_by(first.len()) {
            let now = first.len().min(len - done);
            lists[0].read(start + done as u64, &mut first[..now])?;
            lists[1].read(start + done as u64, &mut second[..now])?;
            (0..now).for_each(|at| visit(done + at, first[at], second[at]));
        }
        Ok(())
    };
    if len <= SHORT {
        run(&mut [0; SHORT], &mut [0; SHORT])
    } else {
        run(&mut [0; STEP], &mut [0; STEP])
    }
}

/// A key and a value at each position.
pub struct Pairs<'a>(pub [Words<'a>; 2]);

impl Source<Pair> for Pairs<'_> {
    fn count(&self) -> u64 {
        self.0[0].count()
    }

    fn read(&self, start: u64, out: &mut [Pair]) -> Result<()> {
        zip(&self.0, start, out.len(), |at, key, value| out[at] = Pair { key, value })
    }
}

/// A blue point and then a red one for each position, so that a row does not pair with itself.
pub struct Points<'a>(pub [Words<'a>; 2]);

impl Source<Coloured> for Points<'_> {
    fn count(&self) -> u64 {
        2 * self.0[0].count()
    }

    fn read(&self, start: u64, out: &mut [Coloured]) -> Result<()> {
        let odd = start as usize % 2;
        zip(&self.0, start / 2, (odd + out.len()).div_ceil(2), |at, blue, red| {
            for (at, point) in [(2 * at, Coloured::blue(blue)), (2 * at + 1, Coloured::red(red))] {
                if let Some(out) = out.get_mut(at.wrapping_sub(odd)) {
                    *out = point;
                }
            }
        })
    }
}
