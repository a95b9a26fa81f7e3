//! Text in the server's encoding, whatever that is.
//!
//! A `String` here holds one `char` for each byte. Names so pass through `format!` unchanged,
//! and need not be valid UTF-8. The extension's own literals are ASCII.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, Datum, Oid};

/// # Safety
/// `text` points to a C string.
pub unsafe fn from_c(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_bytes().iter().map(|&byte| char::from(byte)).collect()
}

pub fn to_c(text: &str) -> CString {
    let bytes: Vec<u8> = text.chars().map(|c| c as u8).take_while(|&byte| byte != 0).collect();
    CString::new(bytes).expect("the bytes end before any zero")
}

/// # Safety
/// `datum` is of type `text`.
pub unsafe fn from_datum(datum: Datum) -> String {
    // SAFETY: the caller's promise. The function detoasts, and returns a C string.
    unsafe { from_c(pg_sys::text_to_cstring(datum.cast_mut_ptr())) }
}

/// A `text` in the current memory context.
pub fn to_datum(text: &str) -> Datum {
    // SAFETY: the argument is a C string, which is copied.
    unsafe { pg_sys::cstring_to_text(to_c(text).as_ptr()) }.into()
}

/// `name` as an identifier in SQL.
pub fn quoted(name: &str) -> String {
    let name = to_c(name);
    // SAFETY: the result is `name` itself, which is still alive, or a new C string.
    unsafe { from_c(pg_sys::quote_identifier(name.as_ptr())) }
}

pub fn type_name(type_oid: Oid) -> String {
    // SAFETY: the function returns a C string or raises an error.
    unsafe { from_c(pg_sys::format_type_be(type_oid)) }
}

/// A `float8` as PostgreSQL spells it.
pub fn float(value: f64) -> String {
    // SAFETY: the function returns a C string for any value.
    unsafe { from_c(pg_sys::float8out_internal(value)) }
}

/// The first `chars` characters of `text`, with an ellipsis if there were more.
pub fn clipped(text: &str, chars: i32) -> String {
    let bytes = to_c(text);
    let len = bytes.count_bytes();
    // SAFETY: `bytes` has that length.
    let kept = unsafe { pg_sys::pg_mbcharcliplen(bytes.as_ptr(), len as i32, chars) } as usize;
    text.chars().take(kept).chain(if kept < len { "..." } else { "" }.chars()).collect()
}
