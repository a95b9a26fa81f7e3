//! What a transition function's arguments mean.
//!
//! The released functions each have one signature. The function that the planner puts in place of
//! an `ORDER BY` is told its own, in words that also show in `EXPLAIN`. For example,
//! `value, $2 desc nulls first, place` is a value, a key to sort by, and the row's position.

use std::fmt;

use pgrx::pg_sys::Datum;

use crate::pg::Call;
use crate::rows::{Form, MAX_WORDS, Nulls};

/// The symbol of the function that is told its signature.
pub const ORDERED: &str = "inversions_add_ordered";

/// The arguments of the planner's function start with the aggregates that it stands for, and these words.
pub const PREAMBLE: u8 = 2;

/// Where one field of a row comes from.
#[derive(Clone, Copy)]
pub struct Input {
    /// The argument's number in the call, where the state is 0.
    pub argument: u8,
    pub descending: bool,
    pub nulls: Nulls,
}

const fn plain(argument: u8) -> Input {
    Input { argument, descending: false, nulls: Nulls::SkipRow }
}

#[derive(Clone, Copy)]
pub struct Signature {
    pub form: Form,
    inputs: [Input; MAX_WORDS - 1],
    len: u8,
    /// The argument that is epsilon. Delta follows it, except in a sketch.
    pub accuracy: Option<u8>,
    pub has_delta: bool,
    /// The `bigint` argument that is added to the row's `ctid` to make its position.
    pub base: Option<u8>,
    pub has_position: bool,
}

impl Signature {
    pub const VALUE: Self = Self::new(Form::Arrival, &[plain(1)]);
    pub const VALUE_KEY: Self = Self::new(Form::Keyed, &[plain(1), plain(2)]);
    pub const X_Y: Self = Self::new(Form::Keyed, &[plain(2), plain(1)]);
    pub const RED_BLUE: Self = Self::new(
        Form::Coloured,
        &[Input { nulls: Nulls::Absent, ..plain(2) }, Input { nulls: Nulls::Absent, ..plain(1) }],
    );

    /// The signature of the transition function with this symbol, if it has only one.
    pub const fn of(symbol: &str) -> Option<Self> {
        Some(match symbol.as_bytes() {
            b"inversions_add_value" => Self::VALUE,
            b"inversions_add_value_approx" => Self::VALUE.with_accuracy(),
            b"inversions_add_keyed" => Self::VALUE_KEY,
            b"inversions_add_keyed_approx" => Self::VALUE_KEY.with_accuracy(),
            b"inversions_add_keyed_epsilon" => Self::VALUE_KEY.with_epsilon(),
            b"inversions_add_points" => Self::RED_BLUE,
            b"inversions_add_points_approx" => Self::RED_BLUE.with_accuracy(),
            b"inversions_add_xy" => Self::X_Y,
            _ => return None,
        })
    }

    const fn new(form: Form, given: &[Input]) -> Self {
        let (mut inputs, len) = ([plain(0); _], given.len() as u8);
        inputs.split_at_mut(given.len()).0.copy_from_slice(given);
        Self {
            form,
            inputs,
            len,
            accuracy: None,
            has_delta: false,
            base: None,
            has_position: false,
        }
    }

    /// Epsilon and delta come next.
    pub const fn with_accuracy(self) -> Self {
        Self { has_delta: true, ..self.with_epsilon() }
    }

    pub const fn with_epsilon(self) -> Self {
        Self { accuracy: Some(self.len + 1), ..self }
    }

    #[inline(always)]
    pub fn inputs(&self) -> &[Input] {
        &self.inputs[..usize::from(self.len).min(self.inputs.len())]
    }

    /// The argument of `call` that gives a field.
    #[inline(always)]
    pub fn input(&self, call: Call, field: usize) -> Option<Datum> {
        call.datum(self.inputs().get(field)?.argument.into())
    }

    /// The base of the position of the row in `call`.
    #[inline(always)]
    pub fn base_of(&self, call: Call) -> i64 {
        self.base.and_then(|at| call.datum(at.into())).map_or(0, |base| base.value() as i64)
    }

    /// The same arguments, after the preamble.
    pub fn shifted(mut self) -> Self {
        self.inputs.iter_mut().for_each(|input| input.argument += PREAMBLE);
        Self { accuracy: self.accuracy.map(|at| at + PREAMBLE), ..self }
    }

    /// `None` if a row has no room for another field.
    pub fn with_key(mut self, key: Input) -> Option<Self> {
        *self.inputs.get_mut(usize::from(self.len))? = key;
        Some(Self { len: self.len + 1, ..self })
    }

    /// The same for values whose keys are never tied, so that their order of arrival does not matter.
    pub fn without_ties(self) -> Self {
        assert!(self.form == Form::Arrival);
        Self { form: Form::Keyed, ..self }
    }

    /// Whether the caller gave a key as an argument, and not in an `ORDER BY`.
    pub fn takes_key(&self) -> bool {
        self.form == Form::Keyed && self.inputs()[0].argument <= PREAMBLE
    }

    pub fn has_room(&self) -> bool {
        usize::from(self.len) < self.inputs.len()
    }

    /// The `last` argument is the row's `ctid`, perhaps after a base to add it to.
    pub fn with_position(self, last: u8, has_base: bool) -> Option<Self> {
        let base = has_base.then_some(last - 1);
        Some(Self { base, has_position: true, ..self.with_key(plain(last))? })
    }

    /// The signature that `words` describe, for a call whose `last` argument has that number.
    pub fn parse(words: &str, last: u8) -> Option<Self> {
        let mut parts = words.split(", ").peekable();
        let mut signature = match parts.next()? {
            "value" => Self::VALUE,
            "untied value" => Self::VALUE.without_ties(),
            "points" => Self::RED_BLUE,
            _ => return None,
        };
        if parts.next_if_eq(&"accuracy").is_some() {
            signature = signature.with_accuracy();
        }
        signature = signature.shifted();
        while let Some(key) = parts.next_if(|part| part.starts_with('$')) {
            let (number, rest) = key[1..].split_once(' ')?;
            let (descending, nulls) = match rest.split_once(" nulls ")? {
                (way @ ("asc" | "desc"), "first") => (way == "desc", Nulls::First),
                (way @ ("asc" | "desc"), "last") => (way == "desc", Nulls::Last),
                _ => return None,
            };
            let argument = number.parse::<u8>().ok().filter(|&it| it > 0)?.checked_add(PREAMBLE)?;
            signature = signature.with_key(Input { argument, descending, nulls })?;
        }
        let has_base = parts.next_if_eq(&"base").is_some();
        if parts.next_if_eq(&"place").is_some() || has_base {
            signature = signature.with_position(last, has_base)?;
        }
        let used = signature
            .inputs()
            .iter()
            .map(|it| it.argument)
            .chain(signature.accuracy.map(|at| at + 1));
        (parts.next().is_none() && used.max()? <= last).then_some(signature)
    }
}

/// The words that [`Signature::parse`] reads.
impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.form {
            Form::Arrival => "value",
            Form::Keyed => "untied value",
            Form::Coloured => "points",
        })?;
        f.write_str(self.accuracy.map_or("", |_| ", accuracy"))?;
        for key in self.inputs().iter().filter(|it| matches!(it.nulls, Nulls::First | Nulls::Last))
        {
            let way = if key.descending { "desc" } else { "asc" };
            let side = if key.nulls == Nulls::First { "first" } else { "last" };
            write!(f, ", ${} {way} nulls {side}", key.argument - PREAMBLE)?;
        }
        f.write_str(self.base.map_or("", |_| ", base"))?;
        f.write_str(if self.has_position { ", place" } else { "" })
    }
}
