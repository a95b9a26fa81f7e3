//! The `inversion_sketch` type: the core's bytes as they are, or as text in hexadecimal.
//!
//! Every way in encodes the sketch again. So equal sketches have equal bytes, and the type's
//! operators are those of `bytea`.

use std::ffi::CStr;

use inversions_core::{Refusal, Sketch};
use pgrx::pg_sys::{self, Datum};
use pgrx::varlena;

use crate::aggregate::partial::bytea;
use crate::aggregate::scalars::Scalar;
use crate::pg::{Call, Context, OrRaise, Report, SqlState, sql_function};

const DIGITS: &[u8; 16] = b"0123456789abcdef";

sql_function!(inversions_sketch_in, input);
sql_function!(inversions_sketch_out, output);
sql_function!(inversions_sketch_recv, receive);
sql_function!(inversions_sketch_send, send);
sql_function!(inversions_sketch_from_bytea, from_bytea);

pub fn to_datum(sketch: &Sketch) -> Datum {
    let bytes = sketch.encode().or_raise();
    bytea(bytes.len() as u64, |out| out.copy_from_slice(&bytes))
}

/// # Safety
/// `datum` is a sketch or a `bytea`.
pub unsafe fn from_datum(datum: Datum) -> Sketch {
    // SAFETY: the caller's promise.
    decode(unsafe { bytes_of(datum) }, SqlState::ERRCODE_DATA_CORRUPTED)
}

/// # Safety
/// The same. The result lasts as long as the datum and the current context.
unsafe fn bytes_of<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: the caller's promise.
    unsafe { varlena::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr())) }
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
    // SAFETY: the caller's promise.
    let text = unsafe { CStr::from_ptr(call.arg(0)?.cast_mut_ptr()) }.to_bytes().trim_ascii();
    let not_hex = || -> ! {
        refuse(Refusal::Damaged("it is not \\x and pairs of hexadecimal digits"), STATE)
    };
    let Some((pairs, [])) = text.strip_prefix(b"\\x").map(<[u8]>::as_chunks::<2>) else {
        not_hex()
    };
    // One byte too many is enough to be refused.
    let (pairs, mut bytes) = (&pairs[..pairs.len().min(Sketch::MAX_BYTES + 1)], Vec::new());
    let digit = |it: u8| char::from(it).to_digit(16).unwrap_or_else(|| not_hex()) as u8;
    bytes.try_reserve_exact(pairs.len()).or_raise();
    bytes.extend(pairs.iter().map(|&[high, low]| digit(high) << 4 | digit(low)));
    Some(to_datum(&decode(&bytes, STATE)))
}

/// # Safety
/// The argument is a sketch.
unsafe fn output(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let (bytes, mut text) = (unsafe { bytes_of(call.arg(0)?) }, b"\\x".to_vec());
    text.try_reserve_exact(2 * bytes.len() + 1).or_raise();
    text.extend(bytes.iter().flat_map(|it| [it >> 4, it & 15]).map(|it| DIGITS[usize::from(it)]));
    text.push(0);
    Some(Context::current().copy(&text).cast::<u8>().into())
}

/// # Safety
/// The argument is a message buffer.
unsafe fn receive(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise. This takes all of the message that is left.
    let bytes = unsafe {
        let message = call.arg(0)?.cast_mut_ptr::<pg_sys::StringInfoData>();
        let len = (*message).len - (*message).cursor;
        std::slice::from_raw_parts(pg_sys::pq_getmsgbytes(message, len).cast(), len as usize)
    };
    Some(to_datum(&decode(bytes, SqlState::ERRCODE_INVALID_BINARY_REPRESENTATION)))
}

/// # Safety
/// The argument is a `bytea`.
unsafe fn from_bytea(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let bytes = unsafe { bytes_of(call.arg(0)?) };
    Some(to_datum(&decode(bytes, SqlState::ERRCODE_INVALID_BINARY_REPRESENTATION)))
}

/// # Safety
/// The argument is a sketch, which lies in memory as a `bytea` does.
unsafe fn send(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    Some(unsafe { pg_sys::pg_detoast_datum_copy(call.arg(0)?.cast_mut_ptr()) }.into())
}
