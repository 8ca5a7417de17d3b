//! Running contenders in turn, and reporting medians with their spread.

pub type Contender<'a> = (&'a str, Box<dyn FnMut() -> f64 + 'a>);

pub fn is_wanted(title: &str) -> bool {
    std::env::args().nth(1).is_none_or(|wanted| title.contains(&wanted))
}

/// The lower quartile, the median and the upper quartile.
fn quartiles(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| samples[samples.len() * quarter / 4])
}

/// Each round runs every contender once, in a new order. A ratio is of the first contender to
/// another within one round, so that slow spells of the machine cancel out.
pub fn compare(title: &str, unit: &str, mut contenders: Vec<Contender<'_>>) {
    if !is_wanted(title) {
        return;
    }
    let names: Vec<_> = std::env::args().skip(2).collect();
    contenders.retain(|(name, _)| names.is_empty() || names.iter().any(|wanted| wanted == name));
    let rounds = std::env::var("ROUNDS").map_or(21, |rounds| rounds.parse().expect("ROUNDS is a number"));
    let mut samples = vec![Vec::new(); contenders.len()];
    let mut order: Vec<_> = (0..contenders.len()).collect();
    for round in 0..=rounds {
        fastrand::shuffle(&mut order);
        for &index in &order {
            let sample = contenders[index].1();
            samples[index].extend((round > 0).then_some(sample)); // round 0 warms up
        }
    }
    println!("\n{title} ({unit})");
    for ((name, _), own) in contenders.iter().zip(&samples) {
        let [low, median, high] = quartiles(own.clone());
        let [ratio_low, ratio, ratio_high] =
            quartiles(samples[0].iter().zip(own).map(|(first, own)| first / own).collect());
        println!(
            "  {name:<22} {median:>9.0}  ({low:.0} to {high:.0})   first/this {ratio:.2} ({ratio_low:.2} to {ratio_high:.2})"
        );
    }
}
