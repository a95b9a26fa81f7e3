//! Datums that know their types, and how long they last.

use std::ffi::{CStr, c_int};
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

use super::{Context, Report, SqlState, vec};

const _: () = assert!(size_of::<Datum>() == 8, "8-byte types must be passed by value");

const VARLENA: i16 = -1;
const C_STRING: i16 = -2;

/// A type that is not a domain, and how its values are passed.
#[derive(Clone, Copy, PartialEq)]
pub struct Type {
    oid: Oid,
    len: i16,
    by_value: bool,
}

impl Type {
    /// No value has this type.
    pub const NONE: Self = Self { oid: Oid::INVALID, len: 8, by_value: true };

    /// A domain stands for its base type.
    pub fn of(oid: Oid) -> Self {
        let mut found = Self { oid: super::base_type(oid), ..Self::NONE };
        // SAFETY: this is a catalog look-up, which sets both fields.
        unsafe { pg_sys::get_typlenbyval(found.oid, &mut found.len, &mut found.by_value) };
        found
    }

    pub fn oid(self) -> Oid {
        self.oid
    }

    pub fn is_by_value(self) -> bool {
        self.by_value
    }

    /// Its `typlen`.
    #[inline]
    pub(super) fn len(self) -> i16 {
        self.len
    }
}

/// A Rust type whose bits are a datum of one of PostgreSQL's types.
///
/// # Safety
/// Each of `TYPES` is passed by value, as the two conversions have it.
pub unsafe trait Plain: Copy {
    /// The first is the type of a new value.
    const TYPES: &[Oid];
    fn to_bits(self) -> i64;
    fn from_bits(bits: i64) -> Self;
}

macro_rules! plain {
    ($($type:ty: $($oid:ident)|*, $to:expr, $from:expr;)*) => {$(
        // SAFETY: these are the conversions of `Int64GetDatum`, `DatumGetInt64` and their like.
        unsafe impl Plain for $type {
            const TYPES: &[Oid] = &[$(pg_sys::$oid),*];
            fn to_bits(self) -> i64 {
                $to(self)
            }
            fn from_bits(bits: i64) -> Self {
                $from(bits)
            }
        }
    )*};
}

plain! {
    bool: BOOLOID, i64::from, |bits| bits as u8 != 0;
    i32: INT4OID, i64::from, |bits| bits as i32;
    i64: INT8OID, i64::from, i64::from;
    f64: FLOAT8OID, |it| f64::to_bits(it) as i64, |bits| f64::from_bits(bits as u64);
    Oid: REGCLASSOID | REGPROCEDUREOID | OIDOID, |it| Oid::to_u32(it).into(), |bits| Oid::from(bits as u32);
}

/// A datum that is not NULL, and stays valid for `'a`. It may be toasted.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    datum: Datum,
    type_oid: Oid,
    memory: PhantomData<&'a ()>,
}

impl<'a> Value<'a> {
    /// # Safety
    /// `datum` is of that type, which is not a domain, and stays valid for `'a`.
    #[inline]
    pub unsafe fn new(type_oid: Oid, datum: Datum) -> Self {
        Self { datum, type_oid, memory: PhantomData }
    }

    pub fn of<T: Plain>(value: T) -> Self {
        // SAFETY: the trait promises that these bits are such a datum, with no memory behind it.
        unsafe { Self::new(T::TYPES[0], value.to_bits().into()) }
    }

    /// A `bytea` of `len` bytes, which `fill` writes. Panics if that is 1 GB or more.
    pub fn bytea(memory: Context<'a>, len: usize, fill: impl FnOnce(&mut [u8])) -> Self {
        assert!(len < (1 << 30) - pg_sys::VARHDRSZ);
        let bytes = memory.zeroed(pg_sys::VARHDRSZ + len);
        fill(&mut bytes[pg_sys::VARHDRSZ..]);
        // SAFETY: the memory is aligned, and starts with room for the header of its own length.
        unsafe {
            varlena::set_varsize_4b(bytes.as_mut_ptr().cast(), bytes.len() as i32);
            Self::new(pg_sys::BYTEAOID, bytes.as_ptr().into())
        }
    }

    pub fn void() -> Self {
        // SAFETY: the type is passed by value, and has no value to speak of.
        unsafe { Self::new(pg_sys::VOIDOID, Datum::null()) }
    }

    /// An `integer[]`.
    pub fn integers(memory: Context<'a>, items: impl Iterator<Item = i32>) -> Self {
        let mut datums: Vec<Datum> = vec::collect(items.map(Datum::from));
        let (len, align) = (datums.len() as c_int, pg_sys::TYPALIGN_INT as _);
        // SAFETY: an element is four bytes, passed by value, and the array is new.
        memory.enter(|| unsafe {
            let array =
                pg_sys::construct_array(datums.as_mut_ptr(), len, pg_sys::INT4OID, 4, true, align);
            Self::new(pg_sys::INT4ARRAYOID, array.into())
        })
    }

    #[inline]
    pub fn datum(self) -> Datum {
        self.datum
    }

    #[inline]
    pub fn type_oid(self) -> Oid {
        self.type_oid
    }

    /// Panics unless the value is of that type.
    pub fn get<T: Plain>(self) -> T {
        assert!(T::TYPES.contains(&self.type_oid));
        T::from_bits(self.datum.value() as i64)
    }

    /// The bytes after the header. Panics unless its type is of variable length.
    pub fn contents(self, memory: Context<'a>) -> &'a [u8] {
        assert!(self.type_oid == pg_sys::BYTEAOID || Type::of(self.type_oid).len == VARLENA);
        // SAFETY: the datum is a varlena. It or its detoasted copy lasts for `'a`.
        memory.enter(|| unsafe {
            varlena::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(
                self.datum.cast_mut_ptr(),
            ))
        })
    }

    /// The elements of an array. Panics if it is something else.
    pub fn elements(self, memory: Context<'a>) -> Vec<Option<Self>> {
        let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: the datum is an array, which names the type of its elements. They point into it
        // or its detoasted copy, and the function fills in two arrays of `count` items.
        memory.enter(|| unsafe {
            assert!(pg_sys::get_element_type(self.type_oid) != Oid::INVALID);
            let array =
                pg_sys::pg_detoast_datum(self.datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let (element, mut len, mut by_value, mut align) = ((*array).elemtype, 0, false, 0);
            pg_sys::get_typlenbyvalalign(element, &mut len, &mut by_value, &mut align);
            let len = c_int::from(len);
            pg_sys::deconstruct_array(
                array,
                element,
                len,
                by_value,
                align,
                &mut datums,
                &mut nulls,
                &mut count,
            );
            let element = super::base_type(element);
            let at = |at| (!*nulls.add(at)).then(|| Self::new(element, *datums.add(at)));
            vec::collect((0..count as usize).map(at))
        })
    }

    /// Calls `read` with the value as its type's output function spells it.
    pub fn with_output<T>(self, read: impl FnOnce(&CStr) -> T) -> T {
        let (mut function, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: the datum is of this type. An output function returns a C string in the current
        // context, which no safe code can reset.
        read(unsafe {
            if self.type_oid == pg_sys::NUMERICOID {
                // Sketches and slopes ask for every row's, so this spares the look-ups.
                let text = pgrx::direct_function_call(pg_sys::numeric_out, &[Some(self.datum)]);
                text.expect("an output function returns a string")
            } else {
                pg_sys::getTypeOutputInfo(self.type_oid, &mut function, &mut is_varlena);
                CStr::from_ptr(pg_sys::OidOutputFunctionCall(function, self.datum))
            }
        })
    }

    /// The value in its type's binary form.
    pub fn send<'m>(self, memory: Context<'m>) -> &'m [u8] {
        let (mut function, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: the datum is of this type. A send function returns a new, plain `bytea`.
        memory.enter(|| unsafe {
            pg_sys::getTypeBinaryOutputInfo(self.type_oid, &mut function, &mut is_varlena);
            varlena::varlena_to_byte_slice(pg_sys::OidSendFunctionCall(function, self.datum))
        })
    }

    /// The value whose binary form is `bytes`. They are checked as a client's would be.
    pub fn receive(memory: Context<'a>, of: Type, bytes: &[u8]) -> Self {
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        let len = c_int::try_from(bytes.len()).unwrap_or_else(|_| {
            Report::new(SqlState::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "value is too large").raise()
        });
        // SAFETY: the bytes are copied to a buffer of PostgreSQL's making, and a receive function
        // returns a new value of its type.
        memory.enter(|| unsafe {
            pg_sys::getTypeBinaryInputInfo(of.oid, &mut function, &mut parameter);
            let buffer = pg_sys::makeStringInfo();
            pg_sys::appendBinaryStringInfo(buffer, bytes.as_ptr().cast(), len);
            let value = pg_sys::OidReceiveFunctionCall(function, buffer, parameter, -1);
            pg_sys::pq_getmsgend(buffer);
            Self::new(of.oid, value)
        })
    }

    /// Its bytes where they lie, unless it is toasted or is not of type `of`. This cannot fail.
    #[inline(always)]
    pub fn image_in_place(self, of: Type) -> Option<Image<'a>> {
        if self.type_oid != of.oid {
            return None;
        }
        if of.by_value {
            return Some(Image { of, word: self.datum.value().to_ne_bytes(), bytes: &[] });
        }
        let start = self.datum.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: the datum points to a value of this type, which says how to find its length.
        let bytes = unsafe {
            let len = match of.len {
                VARLENA if varlena::varatt_is_1b_e(start) || varlena::varatt_is_4b_c(start) => {
                    return None;
                }
                VARLENA => varlena::varsize_any(start),
                C_STRING => CStr::from_ptr(start.cast()).count_bytes() + 1,
                len => len as usize,
            };
            std::slice::from_raw_parts(start.cast(), len)
        };
        Some(Image { of, word: [0; 8], bytes })
    }

    /// Its bytes, detoasted into `memory` if need be. Panics unless it is of type `of`.
    #[inline(always)]
    pub fn image(self, of: Type, memory: Context<'a>) -> Image<'a> {
        match self.image_in_place(of) {
            Some(image) => image,
            None => self.detoasted_image(of, memory),
        }
    }

    #[cold]
    fn detoasted_image(self, of: Type, memory: Context<'a>) -> Image<'a> {
        assert!(self.type_oid == of.oid);
        // SAFETY: only a toasted varlena gets here, and its copy is of the same type.
        let plain = memory.enter(|| unsafe {
            Self::new(of.oid, pg_sys::pg_detoast_datum_packed(self.datum.cast_mut_ptr()).into())
        });
        plain.image_in_place(of).expect("a value that is no longer toasted")
    }
}

/// The bytes of a value that is not toasted, at any alignment. Equal images are equal values.
#[derive(Clone, Copy)]
pub struct Image<'a> {
    of: Type,
    /// The datum, if the type is passed by value.
    word: [u8; 8],
    bytes: &'a [u8],
}

impl<'a> Image<'a> {
    /// # Safety
    /// `bytes` are the [`bytes`](Self::bytes) of an image of that type.
    #[inline]
    pub unsafe fn from_bytes(of: Type, bytes: &'a [u8]) -> Self {
        let word = if of.by_value { bytes.try_into().expect("a datum") } else { [0; 8] };
        Self { of, word, bytes }
    }

    #[inline]
    pub fn type_of(self) -> Type {
        self.of
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        if self.of.by_value { &self.word } else { self.bytes }
    }

    /// The value. One that is passed by reference is copied to `room`, which aligns it.
    #[inline]
    pub fn to_value(self, room: &mut Vec<u64>) -> Value<'_> {
        if !self.of.by_value {
            vec::grow(room, self.bytes.len().div_ceil(8));
            bytemuck::cast_slice_mut(room)[..self.bytes.len()].copy_from_slice(self.bytes);
        }
        // SAFETY: the room has the value's bytes, and is borrowed for as long as the result.
        unsafe { self.at(room.as_ptr().cast()) }
    }

    /// The same, with the copy in `memory`.
    pub fn copy_to<'m>(self, memory: Context<'m>) -> Value<'m> {
        let copy =
            if self.of.by_value { std::ptr::null() } else { memory.copy(self.bytes).as_ptr() };
        // SAFETY: a context aligns what it allocates.
        unsafe { self.at(copy) }
    }

    /// # Safety
    /// Unless the type is passed by value, `copy` is an aligned copy of the bytes that lasts for `'v`.
    #[inline]
    unsafe fn at<'v>(self, copy: *const u8) -> Value<'v> {
        let datum =
            if self.of.by_value { i64::from_ne_bytes(self.word).into() } else { copy.into() };
        // SAFETY: an image holds a value of its type.
        unsafe { Value::new(self.of.oid, datum) }
    }
}

/// What follows the header, if `bytes` are one whole varlena that is not toasted.
#[inline]
pub fn varlena_contents(bytes: &[u8]) -> Option<&[u8]> {
    // The flags are the low bits of the first byte on a little-endian machine, and else the high.
    let is_little = cfg!(target_endian = "little");
    let short = if is_little { bytes.first()?.rotate_right(1) } else { *bytes.first()? };
    let (header, len) = if short >= 0x80 {
        (1, usize::from(short - 0x80))
    } else {
        let long = u32::from_ne_bytes(*bytes.first_chunk()?);
        (4, if is_little { long.rotate_right(2) } else { long } as usize)
    };
    bytes.get(header..).filter(|_| len == bytes.len() && len < 1 << 30)
}
