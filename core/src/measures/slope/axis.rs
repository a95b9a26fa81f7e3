//! What the keys of the times or of the values stand for.

/// A key with the order of a number that is not NaN.
#[inline(always)]
pub fn key_of(number: f64) -> i64 {
    let bits = number.to_bits() as i64;
    ((bits & i64::MAX) ^ (bits >> 63)) - (bits >> 63)
}

#[inline(always)]
pub fn number_of(key: i64) -> f64 {
    f64::from_bits(key.unsigned_abs() | (key & i64::MIN) as u64)
}

/// How to read a column of keys as numbers, without rounding any.
#[derive(Clone, Copy)]
pub enum Axis<'a> {
    /// The function gives each key's number.
    Floats(&'a dyn Fn(i64) -> f64),
    /// A key's number is `(origin + key) / per_unit`.
    Integers {
        /// What the key 0 stands for.
        origin: i128,
        /// It must be positive and finite.
        per_unit: f64,
        /// Whether `i64::MIN` and `i64::MAX` stand for the infinities instead.
        has_infinities: bool,
    },
}

/// The bounds of an axis's coordinates.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub least: i64,
    pub greatest: i64,
    /// The least magnitude other than zero, or zero if there is none.
    pub finest: u64,
}

impl Limits {
    pub const EMPTY: Self = Self { least: i64::MAX, greatest: i64::MIN, finest: 0 };

    #[inline(always)]
    fn including(mut self, coordinate: i64) -> Self {
        self.least = self.least.min(coordinate);
        self.greatest = self.greatest.max(coordinate);
        // Wrapping makes zero the greatest magnitude.
        let magnitude = coordinate.unsigned_abs().wrapping_sub(1);
        self.finest = self.finest.wrapping_sub(1).min(magnitude).wrapping_add(1);
        self
    }
}

impl Axis<'_> {
    /// The integer itself, or the [key of](key_of) the float.
    #[inline(always)]
    pub(super) fn coordinate(self, key: i64) -> i64 {
        match self {
            Self::Floats(number) => key_of(number(key)),
            Self::Integers { .. } => key,
        }
    }

    /// `limits`, widened to hold the coordinates of `keys`.
    pub(super) fn widen(self, limits: Limits, keys: impl Iterator<Item = i64>) -> Limits {
        keys.map(|key| self.coordinate(key)).fold(limits, Limits::including)
    }

    pub(super) fn is_finite(self, limits: Limits) -> bool {
        let Limits { least, greatest, .. } = limits;
        match self {
            Self::Floats(_) => number_of(least).is_finite() && number_of(greatest).is_finite(),
            Self::Integers { has_infinities: true, .. } => least > i64::MIN && greatest < i64::MAX,
            Self::Integers { .. } => true,
        }
    }

    /// The unit as a factor near 1 and an exponent of two. The work is done on numbers divided by
    /// that power of two, which is exact, and only the results are divided by the factor.
    pub(super) fn unit(self) -> (f64, i32) {
        match self {
            Self::Floats(_) => (1.0, 0),
            Self::Integers { per_unit, .. } => {
                let (fraction, exponent) = libm::frexp(per_unit);
                (2.0 * fraction, exponent - 1)
            }
        }
    }

    /// Midway between two coordinates, as a float and what that float lacks.
    pub(super) fn midpoint(self, [a, b]: [i64; 2]) -> [f64; 2] {
        match self {
            Self::Floats(_) => {
                let (a, b) = (number_of(a), number_of(b));
                let (larger, smaller) = if a.abs() > b.abs() { (a, b) } else { (b, a) };
                let rounded = a.midpoint(b);
                [rounded, smaller / 2.0 - (rounded - larger / 2.0)]
            }
            Self::Integers { origin, .. } => {
                let sum = i128::from(a) + i128::from(b);
                let whole = origin.saturating_add(sum >> 1);
                let rounded = whole as f64;
                let rest = (whole - rounded as i128) as f64 + (sum & 1) as f64 / 2.0;
                [rounded, rest].map(|it| libm::ldexp(it, -self.unit().1))
            }
        }
    }
}
