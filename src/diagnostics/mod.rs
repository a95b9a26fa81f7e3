//! Functions that look at how a table lies on disk.
//!
//! `access` reads a relation for the caller, `measure` makes figures of what it reads, `advice`
//! puts figures into words, and `functions` are what SQL calls. Each uses only those before it.

mod access;
mod advice;
mod exports;
mod functions;
mod measure;
mod progress;
