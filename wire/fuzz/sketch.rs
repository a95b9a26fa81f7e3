//! Any bytes are either refused, or decode to a sketch whose merge survives another trip.

#![no_main]

use std::io;

use inversions_core::{Host, Merger, Sketch, Workspace};

/// The budget is ample, so nothing is stored.
struct NoFiles;

impl Host for NoFiles {
    fn block_size(&self) -> usize {
        8192
    }

    fn write_block(&self, _: u32, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn read_block(&self, _: u32, _: usize, _: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn poll(&self) -> io::Result<()> {
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|content: &[u8]| {
    let _ = Sketch::decode(content).unwrap();
    let signed = [content, &crc32fast::hash(content).to_le_bytes()].concat();
    if let Ok(sketch) = Sketch::decode(&signed).unwrap() {
        let ws = Workspace::new(&NoFiles, 1 << 28);
        let mut merger = Merger::new(&ws, 1 << 15).unwrap();
        merger.add(&sketch).unwrap().unwrap();
        let _ = merger.add(&sketch).unwrap();
        let merged = merger.finish().unwrap().unwrap();
        assert_eq!(Sketch::decode(&merged.encode().unwrap()).unwrap(), Ok(merged));
    }
});
