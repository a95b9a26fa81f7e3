//! Has the linker route pgrx's calls of two PostgreSQL functions through `src/pg/caught.rs`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,--wrap=CopyErrorData,--wrap=FreeErrorData");
}
