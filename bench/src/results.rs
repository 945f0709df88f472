//! Measurements, and how they are shown.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::Serialize;

use crate::network::Kind;

/// One quantity, measured once per round on each network.
#[derive(Serialize)]
pub struct Measure {
    pub name: String,
    pub unit: &'static str,
    pub rounds: BTreeMap<Kind, Vec<f64>>,
}

pub fn quantile(values: &[f64], numerator: usize, denominator: usize) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) * numerator / denominator]
}

impl Measure {
    pub fn new(name: &str, unit: &'static str) -> Self {
        Self { name: name.into(), unit, rounds: BTreeMap::new() }
    }

    pub fn record(&mut self, kind: Kind, value: f64) {
        self.rounds.entry(kind).or_default().push(value);
    }

    /// The median of each round's own ratio, so that a slow spell of the machine cancels out.
    pub fn ratio(&self, kind: Kind, to: Kind) -> f64 {
        let ratios: Vec<_> = self.rounds[&kind]
            .iter()
            .zip(&self.rounds[&to])
            .map(|(ours, theirs)| ours / theirs)
            .collect();
        quantile(&ratios, 1, 2)
    }

    /// The median, and half the distance between the quartiles.
    fn cell(&self, kind: Kind) -> String {
        let [low, median, high] =
            [1, 2, 3].map(|quarter| quantile(&self.rounds[&kind], quarter, 4));
        format!("{median:.1} ± {:.1}", (high - low) / 2.0)
    }
}

pub fn table(measures: &[Measure]) -> String {
    let mut text = format!("{:44}", "");
    for title in Kind::ALL.map(Kind::label).into_iter().chain(["Slim/host", "Slim/VXLAN"]) {
        let _ = write!(text, "{title:>14}");
    }
    for measure in measures {
        let _ = write!(text, "\n{:44}", format!("{}, {}", measure.name, measure.unit));
        let ratios =
            [Kind::Host, Kind::Vxlan].map(|to| format!("{:.2}", measure.ratio(Kind::Slim, to)));
        for cell in Kind::ALL.map(|kind| measure.cell(kind)).into_iter().chain(ratios) {
            let _ = write!(text, "{cell:>14}");
        }
    }
    text
}
