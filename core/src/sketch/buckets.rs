//! Cuts sorted values into buckets that are narrow near the two ends, where nearly sorted parts meet.

use crate::Result;
use crate::base::memory;

/// Lower bounds for some values, and upper bounds for some.
///
/// Over all of a sketch's buckets, the nth least value lies between the nth least lower bound and
/// the nth least upper bound. Before any merge, the two counts of a bucket are of the same values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bucket {
    /// The lower bound and the upper bound.
    pub ends: [i64; 2],
    /// How many values have the lower bound.
    pub starting: u64,
    /// How many values have the upper bound.
    pub ending: u64,
}

/// So many values, none outside these ends.
#[derive(Clone, Copy)]
pub struct Run {
    pub ends: [i64; 2],
    pub size: u64,
}

impl Run {
    #[inline]
    fn join(&mut self, next: Self) {
        self.ends[1] = next.ends[1];
        self.size += next.size;
    }
}

impl From<Run> for Bucket {
    fn from(Run { ends, size }: Run) -> Self {
        Self { ends, starting: size, ending: size }
    }
}

/// At an epsilon of 0.05 this is 600, which encode to under 16,000 bytes.
pub fn most_buckets(epsilon: f64) -> usize {
    (30.0 / epsilon).ceil() as usize
}

/// No width joins values that each repeat more than all later ones do. So after this many tries,
/// buckets are joined in pairs.
const WIDENINGS: usize = 4;

pub struct Bucketer {
    rows: u64,
    most: usize,
    width: f64,
    full: Vec<Run>,
    done: u64,
    /// The bucket being filled, and how many values it may hold.
    open: Run,
    limit: u64,
}

impl Bucketer {
    /// Very many rows get wider buckets than `epsilon` says, rather than more of them.
    pub fn new(rows: u64, epsilon: f64) -> Self {
        let (most, mut width) = (most_buckets(epsilon), epsilon);
        while 2.0 / width * (2.6 + libm::log((rows as f64 * width / 4.0).max(1.0))) > most as f64 {
            width *= 1.02;
        }
        Self::with_width(rows, most, width)
    }

    fn with_width(rows: u64, most: usize, width: f64) -> Self {
        let open = Run { ends: [0; 2], size: 0 };
        Self { rows, most, width, full: Vec::new(), done: 0, open, limit: 0 }
    }

    /// Takes the next values, whose ends are no lower than those before.
    #[inline]
    pub fn add(&mut self, run: Run) -> Result<()> {
        // Pairs within a bucket of one repeated value are certain, so it is kept apart.
        // A rounded value is a step wider at both ends.
        let is_heavy = |limit: u64| {
            run.size > 1 && 4 * run.size >= limit && run.ends[0].abs_diff(run.ends[1]) <= 2
        };
        if self.open.size + run.size <= self.limit && !is_heavy(self.limit) {
            self.open.join(run);
            return Ok(());
        }
        self.close()?;
        let from_end = (self.done as f64).min((self.rows - self.done) as f64 / (1.0 + self.width));
        let limit = (self.width * from_end.min(self.rows as f64 / 4.0)) as u64;
        self.open = run;
        self.limit = if is_heavy(limit) { 0 } else { limit };
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        self.done += self.open.size;
        if self.open.size > 0 { memory::push(&mut self.full, self.open) } else { Ok(()) }
    }

    /// Repeated values can make too many buckets, and then those are joined into wider ones.
    pub fn finish(mut self) -> Result<Vec<Bucket>> {
        self.close()?;
        for _ in 0..WIDENINGS {
            if self.full.len() <= self.most {
                break;
            }
            let mut wider = Self::with_width(self.rows, self.most, 1.5 * self.width);
            self.full.iter().try_for_each(|&bucket| wider.add(bucket))?;
            wider.close()?;
            self = wider;
        }
        while self.full.len() > self.most {
            let mut joins = false;
            self.full.dedup_by(|next, first| {
                joins = !joins;
                if joins {
                    first.join(*next);
                }
                joins
            });
        }
        memory::collect(self.full.into_iter().map(Bucket::from))
    }
}
