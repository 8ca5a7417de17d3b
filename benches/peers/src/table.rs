//! Running contenders in turn, and reporting figures that agree with their ratios.

pub type Contender<'a> = (&'static str, Box<dyn FnMut() -> f64 + 'a>);

/// Each contender's figure as a multiple of the first one's.
pub type Ratios = Vec<(&'static str, f64)>;

/// How far the ratio of two figures may be from the median of their ratios within each round.
const TOLERANCE: f64 = 0.05;

pub fn is_wanted(title: &str) -> bool {
    std::env::args().nth(1).is_none_or(|wanted| title.contains(&wanted))
}

fn sorted(samples: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut samples: Vec<_> = samples.collect();
    samples.sort_by(f64::total_cmp);
    samples
}

/// The mean of all but the best and the worst.
fn figure(samples: &[f64]) -> f64 {
    let all = sorted(samples.iter().copied());
    let kept = if all.len() > 2 { &all[1..all.len() - 1] } else { &all[..] };
    kept.iter().sum::<f64>() / kept.len() as f64
}

/// In each round every contender gets `turns` turns, in random order, so that the machine's slow spells
/// fall on all alike. A ratio is of a contender's figure to the first one's. One that the single rounds do
/// not bear out is marked as noisy.
pub fn compare(title: &str, unit: &str, turns: u32, mut contenders: Vec<Contender<'_>>) -> Ratios {
    if !is_wanted(title) {
        return Ratios::new();
    }
    let names: Vec<_> = std::env::args().skip(2).collect();
    contenders.retain(|(name, _)| names.is_empty() || names.iter().any(|wanted| wanted == name));
    let rounds = std::env::var("ROUNDS").map_or(9, |rounds| rounds.parse().expect("ROUNDS is a number"));
    let mut samples = vec![Vec::new(); contenders.len()];
    let mut order: Vec<_> = (0..contenders.len()).collect();
    for _ in 0..rounds {
        let mut sums = vec![0.0; contenders.len()];
        for _ in 0..turns {
            fastrand::shuffle(&mut order);
            order.iter().for_each(|&index| sums[index] += contenders[index].1());
        }
        samples.iter_mut().zip(sums).for_each(|(own, sum)| own.push(sum / f64::from(turns)));
    }
    if !contenders.is_empty() {
        println!("\n{title} ({unit})");
    }
    let report = |((name, _), own): (&Contender<'_>, &Vec<f64>)| {
        let ratio = figure(own) / figure(&samples[0]);
        let in_rounds = sorted(own.iter().zip(&samples[0]).map(|(own, first)| own / first));
        let [low, median, high] = [1, 2, 3].map(|quarter| in_rounds[in_rounds.len() * quarter / 4]);
        let verdict = if (ratio / median - 1.0).abs() > TOLERANCE { "  noisy" } else { "" };
        let figure = figure(own);
        println!(
            "  {name:<28} {figure:>8.0} {ratio:>6.2}   rounds {median:.2} ({low:.2} to {high:.2}){verdict}"
        );
        (*name, ratio)
    };
    contenders.iter().zip(&samples).map(report).collect()
}
