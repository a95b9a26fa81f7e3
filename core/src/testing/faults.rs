//! Fails the host at every read, write and poll in turn, under each public operation.

use std::fmt::Debug;

use rand::SeedableRng;

use super::{Rng, Shape, TestHost};
use crate::base::source::load;
use crate::{Accuracy, Coloured, Error, List, Pair, Result, Source, Workspace};

/// Each fault must surface as that error, and leave the workspace fit for the same operation.
fn survives_every_fault<T: PartialEq + Debug>(
    name: &str,
    memory: usize,
    run: impl Fn(&Workspace, &TestHost) -> Result<T>,
) {
    let host = TestHost::new(64);
    let expected = run(&Workspace::new(&host, memory), &host).unwrap();
    let calls = host.calls.get();
    assert!(host.transfers.get() > 0);
    for call in 0..calls {
        let host = TestHost::new(64);
        host.fail_at.set(call);
        let ws = Workspace::new(&host, memory);
        let outcome = run(&ws, &host);
        assert!(matches!(outcome, Err(Error::Host(_))), "{name}: call {call} gave {outcome:?}");
        assert_eq!(host.calls.get(), call + 1, "{name}: work went on after call {call} failed");
        if call % 16 == 0 {
            assert_eq!(run(&ws, &host).unwrap(), expected, "{name}: after call {call}");
        }
    }
    println!("{name}: {calls} faults survived");
}

fn keys(shape: Shape, len: usize) -> Vec<i64> {
    shape.keys(len, &mut Rng::seed_from_u64(1))
}

#[test]
fn exact_counts() {
    for shape in [Shape::Random, Shape::Jitter(80), Shape::Outliers(0.02), Shape::Distinct(3)] {
        let keys = keys(shape, 600);
        survives_every_fault("count", 512, |ws, host| {
            crate::count(ws, List::Plain(&host.spilled(&keys)))
        });
        let colour =
            |(at, &key)| if at % 3 == 0 { Coloured::red(key) } else { Coloured::blue(key) };
        let points: Vec<_> = keys.iter().enumerate().map(colour).collect();
        survives_every_fault("dominance", 512, |ws, host| {
            crate::count(ws, List::Coloured(&host.spilled(&points)))
        });
    }
}

#[test]
fn estimates() {
    let accuracy = Accuracy { epsilon: 0.3, delta: 0.1 };
    for (shape, memory) in [(Shape::Random, 2048), (Shape::Jitter(600), 1 << 20)] {
        let keys = keys(shape, 8000);
        survives_every_fault("estimate", memory, |ws, host| {
            crate::estimate(ws, List::Plain(&host.spilled(&keys)), accuracy, 1)
        });
    }
}

#[test]
fn statistics() {
    let (xs, ys) = (keys(Shape::Distinct(40), 400), keys(Shape::Outliers(0.2), 400));
    let pairs: Vec<_> = xs.iter().zip(&ys).map(|(&key, &value)| Pair { key, value }).collect();
    survives_every_fault("kendall", 512, |ws, host| {
        Ok(crate::kendall(ws, &host.spilled(&pairs))?.z())
    });
    survives_every_fault("sortedness", 512, |ws, host| {
        crate::sortedness(ws, &host.spilled(&ys), &mut |_, _| {})
    });
}

#[test]
fn sequences() {
    let check = |first: &[i64], columns: usize| {
        let values = keys(Shape::Random, first.len());
        survives_every_fault("sequence", 2048, |ws, host| {
            let (first, values) = (host.spilled(first), host.spilled(&values));
            let keys: [&dyn Source<i64>; 4] = [&first, &values, &first, &values];
            let sorted = crate::sequence(ws, &keys[..columns], &values)?.unwrap();
            Ok(load(ws, &*sorted)?.into_owned())
        });
    };
    for shape in [Shape::Random, Shape::Jitter(4), Shape::TiedJitter(2), Shape::Distinct(3)] {
        let first = keys(shape, 300);
        check(&first, 1);
        check(&first.iter().map(|key| !key).collect::<Vec<_>>(), 1);
        check(&first, 2);
    }
    check(&keys(Shape::Random, 10), 2);
    check(&keys(Shape::Random, 100), 4);
    check(&keys(Shape::Reversed, 100), 1);
    // Reversed with ties, and long enough for the result to go to disk.
    check(&(0..1100).map(|at| -at / 20).collect::<Vec<_>>(), 1);
}
