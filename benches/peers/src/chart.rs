//! The README's chart: a panel of small statements for each distance, and one of other work below them.

use std::fmt::Write;

use crate::table::Ratios;

/// A title, and the ratios for each kind of work.
pub type Panel = (&'static str, Vec<(&'static str, Ratios)>);

const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/throughput.svg");
const CHART_FOR_RUSTDOC: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../src/manual/chart.md");
const SERIES: [(&str, &str); 3] =
    [("scopepool", "#6baed6"), ("scopepool, queued", "#08519c"), ("deadpool, pipelined by hand", "#b0b0b0")];
const LABELS: f64 = 122.0;
const PANEL: f64 = 350.0;
/// The longest bar, which leaves room for its number.
const LONGEST: f64 = PANEL - 66.0;
const BAR: f64 = 16.0;
const GAP: f64 = 14.0;
const TOP: f64 = 104.0;
/// The room for the names of the other work, which are longer.
const LONG_LABELS: f64 = 220.0;

fn text(svg: &mut String, (x, y): (f64, f64), attributes: &str, words: &str) {
    writeln!(svg, r#"<text x="{x:.0}" y="{y:.0}" {attributes}>{words}</text>"#).unwrap();
}

fn bar(svg: &mut String, (x, y): (f64, f64), width: f64, colour: &str) {
    let height = BAR - 2.0;
    writeln!(svg, r#"<rect x="{x:.0}" y="{y:.0}" width="{width:.1}" height="{height}" fill="{colour}"/>"#)
        .unwrap();
}

/// A bar that is `unit` long at a ratio of 1, with its number.
fn ratio_bar(svg: &mut String, (left, y): (f64, f64), (ratio, unit): (f64, f64), colour: &str) {
    bar(svg, (left, y), ratio * unit, colour);
    let number = if ratio < 10.0 { format!("{ratio:.2}×") } else { format!("{ratio:.1}×") };
    text(svg, (left + ratio.max(1.0) * unit + 5.0, y + 11.0), r#"font-size="12""#, &number);
}

/// Marks the ratio of 1 beside the bars from `top` to `bottom`, and returns where its caption ends.
fn mark_of_one(svg: &mut String, x: f64, (top, bottom): (f64, f64), peer: &str) -> f64 {
    let (from, to) = (top - 6.0, bottom + 4.0);
    writeln!(svg, r##"<path d="M{x:.1} {from}V{to}" stroke="#d94801" stroke-dasharray="3 2"/>"##).unwrap();
    text(svg, (x - 4.0, to + GAP), r##"font-size="12" fill="#d94801""##, &format!("{peer} = 1"));
    to + 2.0 * GAP
}

/// Draws one bar for each kind of work, from `top` down, and returns where they end.
fn other_work(svg: &mut String, top: f64, ratios: &Ratios) -> f64 {
    let unit = LONGEST * 1.5 / ratios.iter().fold(1.0, |most, (_, ratio)| ratio.max(most));
    let title = "Other work on loopback, as a multiple of the peer for each";
    text(svg, (16.0, top), r#"font-size="16" font-weight="bold""#, title);
    let (first, step) = (top + 20.0, BAR + 4.0);
    let mut y = first;
    for (work, ratio) in ratios {
        text(svg, (LONG_LABELS - 10.0, y + 11.0), r#"text-anchor="end""#, work);
        ratio_bar(svg, (LONG_LABELS, y), (*ratio, unit), SERIES[0].1);
        y += step;
    }
    mark_of_one(svg, LONG_LABELS + unit, (first, y - 4.0), "the peer")
}

/// Draws one panel, on a scale of its own, and returns where it ends.
fn panel(svg: &mut String, left: f64, (title, rows): &Panel) -> f64 {
    let shown = |ratios: &Ratios| -> Vec<(f64, &str)> {
        let find = |(series, colour)| Some((ratios.iter().find(|(name, _)| *name == series)?.1, colour));
        SERIES.into_iter().filter_map(find).collect()
    };
    let unit = LONGEST
        / rows.iter().flat_map(|(_, ratios)| shown(ratios)).fold(1.0, |most, (ratio, _)| ratio.max(most));
    text(svg, (left, TOP - 16.0), r#"font-weight="bold""#, title);
    let mut y = TOP;
    for (work, ratios) in rows {
        let bars = shown(ratios);
        if left == LABELS {
            text(svg, (left - 10.0, y + BAR * bars.len() as f64 / 2.0 + 3.0), r#"text-anchor="end""#, work);
        }
        for (ratio, colour) in bars {
            ratio_bar(svg, (left, y), (ratio, unit), colour);
            y += BAR;
        }
        y += GAP;
    }
    mark_of_one(svg, left + unit, (TOP, y - GAP), "tuned deadpool")
}

/// The chart as the definition of a Markdown link, which is how rustdoc gets it.
fn as_link(svg: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"-./:=,".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    format!("[chart]: data:image/svg+xml,{}\n\n", svg.bytes().map(encode).collect::<String>())
}

pub fn save(panels: &[Panel], others: &Ratios) {
    let svg = draw(panels, others);
    std::fs::write(CHART_FOR_RUSTDOC, as_link(&svg))
        .and(std::fs::write(CHART, svg))
        .expect("the checkout is writable");
}

fn draw(panels: &[Panel], others: &Ratios) -> String {
    let mut body = String::new();
    let title = "Requests a second, as a multiple of tuned deadpool-postgres";
    text(&mut body, (16.0, 26.0), r#"font-size="16" font-weight="bold""#, title);
    let mut x = 16.0;
    for (name, colour) in SERIES {
        bar(&mut body, (x, 41.0), BAR, colour);
        text(&mut body, (x + BAR + 6.0, 53.0), "", name);
        x += 50.0 + 7.0 * name.len() as f64;
    }
    let lefts = (0..).map(|index| LABELS + PANEL * f64::from(index));
    let height = lefts.zip(panels).map(|(left, one)| panel(&mut body, left, one)).fold(0.0, f64::max);
    let height = other_work(&mut body, height + 24.0, others);
    let width = LABELS + PANEL * panels.len() as f64;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" \
         font-family=\"sans-serif\" font-size=\"13\" fill=\"#222\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
    )
}
