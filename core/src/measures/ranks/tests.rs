use super::*;
use crate::testing::{any_pairs, any_workspace, for_seeds, tiny_host};

#[test]
fn both_agree_with_brute_force() {
    for_seeds(300, |rng| {
        let (mut pairs, host) = (any_pairs(rng, 700), tiny_host(rng));
        let ws = any_workspace(&host, rng);
        let ranks = |part: fn(&Pair) -> i64| -> Vec<f64> {
            pairs
                .iter()
                .map(|a| pairs.iter().map(|b| f64::from(part(a).cmp(&part(b)) as i8)).sum())
                .collect()
        };
        let (x, y) = (ranks(|it| it.key), ranks(|it| it.value));
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let rho = Some(dot(&x, &y) / (dot(&x, &x) * dot(&y, &y)).sqrt()).filter(|it| !it.is_nan());
        assert_eq!(
            spearman(&ws, &host.spilled(&pairs)).unwrap(),
            rho.map(|it| it.clamp(-1.0, 1.0))
        );

        pairs.iter_mut().for_each(|pair| pair.value &= 1);
        let with = |label| pairs.iter().filter(move |it| it.value == label);
        let wins: Vec<f64> = with(1)
            .flat_map(|a| with(0).map(|b| f64::from(a.key.cmp(&b.key) as i8 + 1) / 2.0))
            .collect();
        let auc = (!wins.is_empty()).then(|| wins.iter().sum::<f64>() / wins.len() as f64);
        assert_eq!(roc_auc(&ws, &host.spilled(&pairs)).unwrap(), auc);
    });
}
