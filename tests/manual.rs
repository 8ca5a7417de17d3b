//! Every page of the manual is in rustdoc, and every link in it works both there and in the repository.

use std::path::{Path, PathBuf};

const FOR_RUSTDOC: &str = include_str!("../src/manual/links.md");

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.as_ref().display()))
}

fn pages() -> Vec<PathBuf> {
    let files = std::fs::read_dir("docs").unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|it| it == "md")).collect()
}

/// The text without its code.
fn prose(text: &str) -> String {
    text.split("```").step_by(2).flat_map(|part| part.split('`').step_by(2)).collect()
}

fn definition<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(&format!("[{label}]: ")))
}

fn has_heading(text: &str, anchor: &str) -> bool {
    let is_kept = |letter: &char| letter.is_alphanumeric() || "-_".contains(*letter);
    let mut titles =
        text.lines().filter_map(|line| line.strip_prefix('#')).map(|title| title.trim_matches(['#', ' ']));
    titles.any(|title| title.to_lowercase().replace(' ', "-").chars().filter(is_kept).eq(anchor.chars()))
}

#[test]
fn every_page_is_a_module_and_is_listed_in_the_readme() {
    for name in pages().iter().map(|page| page.file_name().unwrap().display().to_string()) {
        assert!(read("src/manual/mod.rs").contains(&format!("\"{name}\"")), "{name}");
        assert!(definition(&read("README.md"), &name).is_some(), "{name}");
    }
}

#[test]
fn every_link_leads_to_the_same_heading_in_both_places() {
    for page in pages().into_iter().chain(["README.md".into()]) {
        let (text, folder) = (read(&page), page.parent().unwrap());
        let prose = prose(&text);
        for target in prose.split("](").skip(1).filter_map(|rest| rest.split(')').next()) {
            let is_here = target.strip_prefix('#').is_some_and(|anchor| has_heading(&text, anchor));
            assert!(is_here || target.starts_with("https://"), "{page:?}: make {target} a reference");
        }
        for label in prose.split("][").skip(1).filter_map(|rest| rest.split(']').next()) {
            let target =
                definition(&text, label).unwrap_or_else(|| panic!("{page:?} does not define {label}"));
            let (file, anchor) = target.split_at(target.find('#').unwrap_or(target.len()));
            let linked = read(folder.join(file));
            assert!(anchor.is_empty() || has_heading(&linked, &anchor[1..]), "{page:?}: {target}");
            let in_rustdoc = match label.split_once(".md") {
                Some((name, _)) if target.ends_with(label) => {
                    format!("crate::manual::{}{anchor}", name.replace('-', "_"))
                }
                _ if label == "chart" => continue,
                _ => format!("https://docs.rs/{label}"),
            };
            assert_eq!(definition(FOR_RUSTDOC, label), Some(&*in_rustdoc), "{page:?}: {label}");
        }
    }
}

/// rustdoc copies no images, so the benchmark also writes its chart as a URL.
#[test]
fn the_chart_is_the_same_in_both_places() {
    let text = read("src/manual/chart.md");
    let encoded = definition(&text, "chart").and_then(|url| url.strip_prefix("data:image/svg+xml,")).unwrap();
    assert_eq!(
        percent_encoding::percent_decode_str(encoded).decode_utf8().unwrap(),
        read("docs/throughput.svg")
    );
}
