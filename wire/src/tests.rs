use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::*;

fn examples() -> [(Header<'static>, Vec<u8>); 3] {
    let fixed = Header {
        columns: [Column::Fixed(Kind::Float8), Column::Fixed(Kind::Tid)],
        rows: 3,
        skipped: 1,
        accuracy: Some((0.1, 0.01)),
        file: None,
    };
    let text = Column::Portable { type_name: "text", collation: Some("pg_catalog.\"C\"") };
    let named = Header { columns: [text, Column::Fixed(Kind::Int4)], rows: 2, ..fixed };
    let record = |text: &[u8]| [&(text.len() as u32).to_ne_bytes(), text, &[7; 8]].concat();
    let file = FileName {
        set_creator: 10,
        set_number: 2,
        tablespace_count: 1,
        tablespaces: [1663; 8],
        writer: 11,
        serial: 0,
    };
    [
        (fixed, vec![1; 48]),
        (named, [record(b"abc"), record(b"")].concat()),
        (
            Header { file: Some(file), ..fixed },
            [encode_extent(0, 16), encode_extent(99, 32)].concat(),
        ),
    ]
}

#[test]
fn messages_come_back_whole() {
    for (header, body) in examples() {
        let message = [header.encode(), body.clone()].concat();
        assert_eq!(Header::decode(&message), Ok((header, &body[..])));
        assert_eq!(header.is_portable(), header.file.is_none());
    }
    assert_eq!(extents(&examples()[2].1).collect::<Vec<_>>(), [(0, 16), (99, 32)]);
}

#[test]
fn a_message_of_another_length_or_version_is_refused() {
    for (header, body) in examples() {
        let mut message = [header.encode(), body].concat();
        assert!((0..message.len()).all(|len| Header::decode(&message[..len]).is_err()));
        assert!(Header::decode(&[&message[..], &[0]].concat()).is_err());
        message[0] += 1;
        assert_eq!(Header::decode(&message), Err(Malformed("unknown version or byte order")));
    }
}

/// A quick version of the fuzz target.
#[test]
fn damaged_messages_are_refused_or_consistent() {
    let mut rng = Rng::seed_from_u64(1);
    let messages = examples().map(|(header, body)| [header.encode(), body].concat());
    let (mut accepted, mut refused) = (0, 0);
    for round in 0..300_000 {
        let mut message = messages[round % messages.len()].clone();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..message.len());
            match rng.random_range(0..4) {
                0 => message.insert(at, rng.random()),
                1 => drop(message.remove(at)),
                2 => message[at..].iter_mut().take(9).for_each(|byte| *byte = 0xff),
                _ => message[at] = rng.random(),
            }
        }
        let Ok((header, body)) = Header::decode(&message) else {
            refused += 1;
            continue;
        };
        accepted += 1;
        assert!(header.file.is_some() || header.rows <= body.len() as u64 / 8);
        let again = [&header.encode(), body].concat();
        assert_eq!(Header::decode(&again), Ok((header, body)));
    }
    assert!(accepted > 1000 && refused > 1000);
}
