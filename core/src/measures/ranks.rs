//! Statistics of mid-ranks, which equal items share. Sums are exact until the last division.

#[cfg(test)]
mod tests;

use crate::base::packed_tape::PackedTape;
use crate::sort::rows::Rows;
use crate::{Pair, Result, Source, Workspace, sort};

/// Pairs with one key.
#[derive(Clone, Copy, Default)]
struct Group {
    /// Twice its mid-rank, counted from the middle of the list.
    rank: i64,
    len: u64,
    /// Of the values.
    sum: i128,
}

/// Sorts the pairs, and passes on each chunk of them and each group.
fn by_key(
    ws: &Workspace,
    pairs: &dyn Source<Pair>,
    mut chunk: impl FnMut(&[Pair]) -> Result<()>,
    mut visit: impl FnMut(Group) -> Result<()>,
) -> Result<()> {
    let mut key = 0;
    let mut open = Group { rank: -(pairs.count() as i64), ..Default::default() };
    let mut close = |open: &mut Group| {
        let Group { rank, len, sum } = *open;
        *open = Group { rank: rank + 2 * len as i64, len: 0, sum: 0 };
        visit(Group { rank: rank + len as i64, len, sum })
    };
    sort::sorted(ws, pairs, &mut |pairs| {
        for pair in pairs {
            if pair.key != key {
                close(&mut open)?;
            }
            key = pair.key;
            open.len += 1;
            open.sum += i128::from(pair.value);
        }
        chunk(pairs)
    })?;
    close(&mut open)
}

/// The chance that a pair whose value is 1 has a greater key than one whose value is 0, with ties
/// counting half. `None` unless there are both, and no other values.
pub fn roc_auc(ws: &Workspace, pairs: &dyn Source<Pair>) -> Result<Option<f64>> {
    let (mut ones, mut ranks) = (0i128, 0i128);
    by_key(
        ws,
        pairs,
        |_| Ok(()),
        |group| {
            ones += group.sum;
            ranks = ranks.wrapping_add(group.sum.wrapping_mul(group.rank.into()));
            Ok(())
        },
    )?;
    let both = ones.checked_mul(i128::from(pairs.count()) - ones).filter(|&it| it > 0);
    Ok(both.map(|both| both.wrapping_add(ranks) as f64 / (2 * both) as f64))
}

/// Spearman's correlation of keys and values. `None` if either is constant.
pub fn spearman(ws: &Workspace, pairs: &dyn Source<Pair>) -> Result<Option<f64>> {
    let square = |group: Group| i128::from(group.rank).pow(2) * i128::from(group.len);
    let mut values = PackedTape::new(ws, pairs.count())?;
    let mut ranks = PackedTape::new(ws, pairs.count())?;
    let (mut xx, mut yy, mut xy) = (0, 0, 0);
    let (mut waiting, mut len) = ([0; 256], 0);
    by_key(
        ws,
        pairs,
        |chunk| values.extend(chunk, |pair| pair.value),
        |group| {
            xx += square(group);
            for _ in 0..group.len {
                waiting[len] = group.rank;
                len = (len + 1) % waiting.len();
                if len == 0 {
                    ws.poll()?;
                    ranks.extend(&waiting, |&rank| rank)?;
                }
            }
            Ok(())
        },
    )?;
    ranks.extend(&waiting[..len], |&rank| rank)?;
    by_key(
        ws,
        &Rows([&values, &ranks]),
        |_| Ok(()),
        |group| {
            yy += square(group);
            xy += group.sum * i128::from(group.rank);
            Ok(())
        },
    )?;
    Ok((xx > 0 && yy > 0).then(|| (xy as f64 / (xx as f64 * yy as f64).sqrt()).clamp(-1.0, 1.0)))
}
