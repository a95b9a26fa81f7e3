//! Text in the server's encoding, whatever that is.
//!
//! A `String` here holds one `char` for each byte. Names so pass through `format!` unchanged,
//! and need not be valid UTF-8. The extension's own literals are ASCII.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, Datum, Oid};

use super::Value;

pub fn from_bytes(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| char::from(byte)).collect()
}

/// # Safety
/// `text` points to a C string.
pub unsafe fn from_c(text: *const c_char) -> String {
    // SAFETY: the string ends with a zero, and is copied at once.
    from_bytes(unsafe { CStr::from_ptr(text) }.to_bytes())
}

pub fn to_c(text: &str) -> CString {
    let bytes: Vec<u8> = text.chars().map(|c| c as u8).take_while(|&byte| byte != 0).collect();
    CString::new(bytes).expect("the bytes end before any zero")
}

/// # Safety
/// `datum` is of type `text`.
pub unsafe fn from_datum(datum: Datum) -> String {
    // SAFETY: the function detoasts a `text`, and returns a C string.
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

pub fn literal(text: &str) -> String {
    // SAFETY: the function takes a C string, and returns a new one.
    unsafe { from_c(pg_sys::quote_literal_cstr(to_c(text).as_ptr())) }
}

pub fn type_name(type_oid: Oid) -> String {
    // SAFETY: the function returns a C string or raises an error.
    unsafe { from_c(pg_sys::format_type_be(type_oid)) }
}

pub fn qualified_type_name(type_oid: Oid) -> String {
    // SAFETY: the function returns a C string or raises an error.
    unsafe { from_c(pg_sys::format_type_be_qualified(type_oid)) }
}

pub fn collation_name(collation: Oid) -> String {
    // SAFETY: the function returns a C string or raises an error.
    unsafe { from_c(pg_sys::generate_collation_name(collation)) }
}

/// A `float8` as PostgreSQL spells it.
pub fn float(value: f64) -> String {
    // SAFETY: the function returns a C string for any value.
    unsafe { from_c(pg_sys::float8out_internal(value)) }
}

/// The first `chars` characters of a value as its type spells it, with an ellipsis for the rest.
pub fn output(value: Value, chars: usize) -> String {
    value.with_output(|spelt| clipped(spelt, chars))
}

fn clipped(bytes: &CStr, chars: usize) -> String {
    let (len, mut kept) = (bytes.count_bytes(), 0);
    // SAFETY: `bytes` is a C string, and a character's length stops at its end.
    unsafe {
        let mut encoding = pg_sys::GetDatabaseEncoding();
        // Such a database does not know what its bytes mean, but the client will decode them.
        if encoding == pg_sys::pg_enc::PG_SQL_ASCII as i32 {
            let utf8 = pg_sys::pg_enc::PG_UTF8 as i32;
            encoding = if bytes.to_str().is_ok() { utf8 } else { pg_sys::pg_get_client_encoding() };
        }
        for _ in 0..chars {
            kept += pg_sys::pg_encoding_mblen_bounded(encoding, bytes.as_ptr().add(kept)) as usize;
        }
    }
    let start = bytes.to_bytes()[..kept].iter().map(|&byte| char::from(byte));
    start.chain(if kept < len { "..." } else { "" }.chars()).collect()
}
