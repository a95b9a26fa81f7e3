//! Any bytes are either refused or decode to a state that survives another trip.

#![no_main]

use inversions_wire::Header;

libfuzzer_sys::fuzz_target!(|message: &[u8]| {
    if let Ok((header, body)) = Header::decode(message) {
        let again = [&header.encode(), body].concat();
        assert_eq!(Header::decode(&again), Ok((header, body)));
    }
});
