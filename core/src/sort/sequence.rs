//! A stable sort of one column by any number of others.

use super::sorted;
use crate::base::source::{Labelled, Scan, for_each_chunk};
use crate::{Pair, Result, Source, Tape, Workspace};

/// Whether the rows of the columns `keys` never decrease, comparing the first column first.
pub fn is_in_order(ws: &Workspace, keys: &[&dyn Source<i64>]) -> Result<bool> {
    let len = keys.first().map_or(0, |key| key.count());
    let buffer = &mut [0; 256];
    for start in (0..len).step_by(255) {
        ws.poll()?;
        let (rows, mut tied) = (&mut buffer[..(len - start).min(256) as usize], [true; 255]);
        for key in keys {
            key.read(start, rows)?;
            for (tied, pair) in tied.iter_mut().zip(rows.windows(2)) {
                if *tied && pair[0] > pair[1] {
                    return Ok(false);
                }
                *tied &= pair[0] == pair[1];
            }
        }
    }
    Ok(true)
}

/// `values` in the order of `keys`, with equal rows in their own order. `None` if they are so.
pub fn sequence<'a>(
    ws: &'a Workspace,
    keys: &[&dyn Source<i64>],
    values: &'a dyn Source<i64>,
) -> Result<Option<Box<dyn Source<i64> + 'a>>> {
    if is_in_order(ws, keys)? {
        return Ok(None);
    }
    Ok(Some(Box::new(by_keys(ws, keys, values)?)))
}

fn by_keys<'a>(
    ws: &'a Workspace,
    keys: &[&dyn Source<i64>],
    values: &dyn Source<i64>,
) -> Result<Tape<'a, i64>> {
    if keys.len() > 1 {
        let first = by_keys(ws, &keys[1..], keys[0])?;
        return by_keys(ws, &[&first], &by_keys(ws, &keys[1..], values)?);
    }
    let len = values.count();
    let mut places = Tape::new(ws, len)?;
    sorted(ws, &Labelled { keys: keys[0], label: |_| |place| place as i64 }, &mut |pairs| {
        pairs.iter().try_for_each(|pair| places.push(pair.value))
    })?;
    let mut ranks = Tape::new(ws, len)?;
    sorted(ws, &Labelled { keys: &places, label: |_| |place| place as i64 }, &mut |pairs| {
        pairs.iter().try_for_each(|pair| ranks.push(pair.value))
    })?;
    drop(places);
    let (mut ranked, mut scan) = (Tape::new(ws, len)?, Scan::new(ws, values));
    for_each_chunk(ws, &ranks, |ranks| {
        let values = scan.forward()?.map_or(&[][..], |chunk| chunk.1);
        ranks.iter().zip(values).try_for_each(|(&key, &value)| ranked.push(Pair { key, value }))
    })?;
    drop(ranks);
    let mut out = Tape::new(ws, len)?;
    sorted(ws, &ranked, &mut |pairs| pairs.iter().try_for_each(|pair| out.push(pair.value)))?;
    Ok(out)
}
