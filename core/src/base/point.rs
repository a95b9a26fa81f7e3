//! The paper's points. A list holds them in order, so a point's position is its x-coordinate.
//!
//! A pair counts when its earlier point is red, its later point is blue, and the earlier key is
//! strictly greater. A plain key is both red and blue, which makes the count its inversions.

use bytemuck::{Pod, Zeroable};

use crate::Source;

/// A list to count.
#[derive(Clone, Copy)]
pub enum List<'a> {
    /// Count the pairs `i < j` with `keys[i] > keys[j]`.
    Plain(&'a dyn Source<i64>),
    /// Count only such pairs as have a red point at `i` and a blue one at `j`.
    Coloured(&'a dyn Source<Coloured>),
}

/// A red or blue point. It is packed because lists of them are written to disk.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Coloured {
    key: i64,
    colours: u8,
}

const RED: u8 = 1;
const BLUE: u8 = 2;

impl Coloured {
    /// A point that counts against later, smaller blue points.
    #[inline]
    pub fn red(key: i64) -> Self {
        Self { key, colours: RED }
    }

    /// A point that counts against earlier, greater red points.
    #[inline]
    pub fn blue(key: i64) -> Self {
        Self { key, colours: BLUE }
    }

    pub(crate) fn new(key: i64, red: bool, blue: bool) -> Self {
        Self { key, colours: u8::from(red) * RED + u8::from(blue) * BLUE }
    }
}

pub(crate) trait Point: Pod {
    /// Whether this is `i64`, which the vector kernel counts.
    const PLAIN: bool = false;

    /// A type that can have one colour without the other.
    type Mirrored: Point;

    fn key(self) -> i64;
    fn is_red(self) -> bool;
    fn is_blue(self) -> bool;

    /// The point as the next cell of a cutting sees it, once this cell has counted it as blue.
    /// A plain key stays both colours, and is counted as blue in the last cell that holds it.
    fn carried(self) -> Self;

    /// The point in the list read backwards and upside down, where the colours trade roles and
    /// the count is the same. It remains blue, now called red, only if `deep`.
    fn mirrored(self, deep: bool) -> Self::Mirrored;

    /// Whether this point and a `later` one count.
    #[inline(always)]
    fn beats(self, later: Self) -> bool {
        self.is_red() & later.is_blue() & (self.key() > later.key())
    }
}

impl Point for i64 {
    const PLAIN: bool = true;
    type Mirrored = Coloured;

    fn key(self) -> i64 {
        self
    }

    fn is_red(self) -> bool {
        true
    }

    fn is_blue(self) -> bool {
        true
    }

    fn carried(self) -> Self {
        self
    }

    fn mirrored(self, deep: bool) -> Coloured {
        Coloured::new(!self, deep, true)
    }
}

impl Point for Coloured {
    type Mirrored = Self;

    fn key(self) -> i64 {
        self.key
    }

    fn is_red(self) -> bool {
        self.colours & RED != 0
    }

    fn is_blue(self) -> bool {
        self.colours & BLUE != 0
    }

    fn carried(self) -> Self {
        Self::red(self.key)
    }

    fn mirrored(self, deep: bool) -> Self {
        Self::new(!self.key, deep, self.is_red())
    }
}

/// How many points of each colour a list holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    pub reds: u64,
    pub blues: u64,
}

impl Census {
    pub fn of<P: Point>(points: &[P]) -> Self {
        let reds = points.iter().filter(|point| point.is_red()).count() as u64;
        Self { reds, blues: points.iter().filter(|point| point.is_blue()).count() as u64 }
    }

    pub fn add(&mut self, other: Self) {
        self.reds += other.reds;
        self.blues += other.blues;
    }

    /// The size of the rarer colour.
    pub fn minority(self) -> u64 {
        self.reds.min(self.blues)
    }

    pub fn is_minority(self, point: impl Point) -> bool {
        if self.reds <= self.blues { point.is_red() } else { point.is_blue() }
    }
}
