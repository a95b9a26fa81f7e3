//! The `inversion_sketch` type: the core's bytes as they are, or as text in hexadecimal.
//!
//! Every way in encodes the sketch again. So equal sketches have equal bytes, and the type's
//! operators are those of `bytea`.

use std::ffi::CStr;

use inversions_core::{Refusal, Sketch};
use pgrx::pg_sys::{self, Datum};

use crate::aggregate::scalars::Scalar;
use crate::pg::{Call, OrRaise, Report, SqlState, Value, sql_function, vec};

const DIGITS: &[u8; 16] = b"0123456789abcdef";

// The type's OID is not known here, so these cannot have their results checked.
sql_function!(unsafe inversions_sketch_in, input);
sql_function!(unsafe inversions_sketch_out, output);
sql_function!(unsafe inversions_sketch_recv, receive);
sql_function!(unsafe inversions_sketch_from_bytea, |call| accept(call, argument(call)?, BINARY));
sql_function!(inversions_sketch_send, |call| Some(bytea(call, argument(call)?)));

const BINARY: SqlState = SqlState::ERRCODE_INVALID_BINARY_REPRESENTATION;

/// The bytes of the first argument, which is a sketch or a `bytea`.
pub fn argument(call: Call<'_>) -> Option<&[u8]> {
    Some(call.value(0)?.contents(call.memory()))
}

fn bytea<'c>(call: Call<'c>, bytes: &[u8]) -> Value<'c> {
    Value::bytea(call.memory(), bytes.len(), |out| out.copy_from_slice(bytes))
}

/// The sketch as a `bytea`, which lies in memory as the type's own values do.
pub fn encode<'c>(call: Call<'c>, sketch: &Sketch) -> Value<'c> {
    bytea(call, &sketch.encode().or_raise())
}

/// A sketch that was stored.
pub fn read(bytes: &[u8]) -> Sketch {
    decode(bytes, SqlState::ERRCODE_DATA_CORRUPTED)
}

/// A sketch from outside, as it is to be stored.
fn accept(call: Call, bytes: &[u8], state: SqlState) -> Option<Datum> {
    Some(encode(call, &decode(bytes, state)).datum())
}

fn refuse(refusal: Refusal, state: SqlState) -> ! {
    let message = format!("invalid inversion_sketch: {refusal}");
    match refusal {
        Refusal::Newer(_) => Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message)
            .hint("Install a newer release of inversions.")
            .raise(),
        _ => Report::new(state, message).raise(),
    }
}

/// `state` is that of the error for damage.
fn decode(bytes: &[u8], state: SqlState) -> Sketch {
    let sketch = Sketch::decode(bytes).or_raise().unwrap_or_else(|refusal| refuse(refusal, state));
    if !sketch.types().into_iter().all(Scalar::is_code) {
        refuse(Refusal::Damaged("its types are unknown"), state);
    }
    sketch
}

/// # Safety
/// The argument is a C string.
unsafe fn input(call: Call) -> Option<Datum> {
    const STATE: SqlState = SqlState::ERRCODE_INVALID_TEXT_REPRESENTATION;
    // SAFETY: the string ends with a zero, and outlasts the call.
    let text = unsafe { CStr::from_ptr(call.datum(0)?.cast_mut_ptr()) }.to_bytes().trim_ascii();
    let not_hex = || -> ! {
        refuse(Refusal::Damaged("it is not \\x and pairs of hexadecimal digits"), STATE)
    };
    let Some((pairs, [])) = text.strip_prefix(b"\\x").map(<[u8]>::as_chunks::<2>) else {
        not_hex()
    };
    // One byte too many is enough to be refused.
    let pairs = &pairs[..pairs.len().min(Sketch::MAX_BYTES + 1)];
    let digit = |it: u8| char::from(it).to_digit(16).unwrap_or_else(|| not_hex()) as u8;
    accept(call, &vec::collect(pairs.iter().map(|&[high, low]| digit(high) << 4 | digit(low))), STATE)
}

/// Returns a C string.
fn output(call: Call) -> Option<Datum> {
    let digits = argument(call)?.iter().flat_map(|it| [it >> 4, it & 15]).map(|it| DIGITS[usize::from(it)]);
    let text = vec::collect(b"\\x".iter().copied().chain(digits).chain([0]));
    Some(call.memory().copy(&text).as_ptr().into())
}

/// # Safety
/// The argument is a message buffer.
unsafe fn receive(call: Call) -> Option<Datum> {
    // SAFETY: this takes all of the message that is left, which outlasts the call.
    let bytes = unsafe {
        let message = call.datum(0)?.cast_mut_ptr::<pg_sys::StringInfoData>();
        let len = (*message).len - (*message).cursor;
        std::slice::from_raw_parts(pg_sys::pq_getmsgbytes(message, len).cast(), len as usize)
    };
    accept(call, bytes, BINARY)
}
