//! What a run measured. `docs/performance.md` describes the JSON.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::network::Kind;

#[derive(Serialize)]
pub struct Report {
    version: u32,
    machine: Machine,
    pub settings: Vec<Outcome>,
    pub facts: Vec<Fact>,
}

#[derive(Serialize)]
struct Machine {
    kernel: String,
    processor: String,
    cores: usize,
}

impl Report {
    /// Describes the machine, so it comes before any pinning.
    pub fn begin() -> Self {
        let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model =
            cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let machine = Machine {
            kernel: rustix::system::uname().release().to_string_lossy().into(),
            processor: model.map_or("unknown", |(_, name)| name).into(),
            cores: std::thread::available_parallelism().map_or(0, usize::from),
        };
        Self { version: 1, machine, settings: Vec::new(), facts: Vec::new() }
    }
}

/// Where the containers are, and on how many cores.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Setting {
    TwoHosts,
    OneHost,
    Unpinned,
}

impl Setting {
    pub fn title(self) -> &'static str {
        match self {
            Self::TwoHosts => "Two hosts, one core",
            Self::OneHost => "One host, one core",
            Self::Unpinned => "Two hosts, all cores",
        }
    }
}

#[derive(Serialize)]
pub struct Outcome {
    pub setting: Setting,
    pub guard: String,
    pub benchmarks: Vec<Comparison>,
}

#[derive(Serialize)]
pub struct Comparison {
    pub name: &'static str,
    pub title: &'static str,
    /// Slim's connects: `fast`, or the reason for the overlay.
    pub paths: BTreeMap<String, u64>,
    pub measures: Vec<Measure>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Quantity {
    pub name: &'static str,
    pub unit: &'static str,
    pub more_is_better: bool,
}

impl Quantity {
    pub const fn rate(unit: &'static str) -> Self {
        Self { name: "rate", unit, more_is_better: true }
    }

    pub const fn cost(name: &'static str, unit: &'static str) -> Self {
        Self { name, unit, more_is_better: false }
    }
}

/// One quantity, measured once a round on each network.
#[derive(Serialize)]
pub struct Measure {
    #[serde(flatten)]
    pub quantity: Quantity,
    pub networks: BTreeMap<Kind, Spread>,
    /// Slim's figure divided by each other network's.
    pub slim_to: BTreeMap<Kind, Spread>,
    rounds: BTreeMap<Kind, Vec<f64>>,
}

impl Measure {
    pub fn new(quantity: Quantity, rounds: BTreeMap<Kind, Vec<f64>>) -> Self {
        let networks = rounds.iter().map(|(&kind, figures)| (kind, Spread::of(figures))).collect();
        let mut measure = Self { quantity, networks, slim_to: BTreeMap::new(), rounds };
        let others = Kind::ALL.into_iter().filter(|&kind| kind != Kind::Slim);
        measure.slim_to =
            others.filter_map(|kind| Some((kind, measure.ratio(Kind::Slim, kind)?))).collect();
        measure
    }

    /// Each round has its own ratio, so that a slow spell of the machine cancels out.
    pub fn ratio(&self, kind: Kind, to: Kind) -> Option<Spread> {
        let pairs = self.rounds.get(&kind)?.iter().zip(self.rounds.get(&to)?);
        let ratios: Vec<_> =
            pairs.map(|(ours, theirs)| ours / theirs).filter(|ratio| ratio.is_finite()).collect();
        (!ratios.is_empty()).then(|| Spread::of(&ratios))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub lower_quartile: f64,
    pub median: f64,
    pub upper_quartile: f64,
}

impl Spread {
    pub fn of(figures: &[f64]) -> Self {
        let [lower_quartile, median, upper_quartile] = percentiles(figures, [25, 50, 75]);
        Self { lower_quartile, median, upper_quartile }
    }
}

/// By nearest rank. There must be a figure.
pub fn percentiles<const N: usize>(figures: &[f64], wanted: [usize; N]) -> [f64; N] {
    let mut sorted = figures.to_vec();
    sorted.sort_by(f64::total_cmp);
    wanted.map(|percent| sorted[(sorted.len() * percent).div_ceil(100).saturating_sub(1)])
}

/// A figure that has no counterpart on the other networks.
#[derive(Serialize)]
pub struct Fact {
    pub name: String,
    pub value: f64,
    pub unit: &'static str,
}

impl Fact {
    pub fn new(name: impl Into<String>, value: f64, unit: &'static str) -> Self {
        Self { name: name.into(), value, unit }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_least_figure_with_that_share_at_or_below_it() {
        let figures: Vec<_> = (1..=200).rev().map(f64::from).collect();
        assert_eq!(percentiles(&figures, [0, 50, 99, 100]), [1.0, 100.0, 198.0, 200.0]);
        assert_eq!(percentiles(&[7.0], [25, 99]), [7.0, 7.0]);
    }

    #[test]
    fn a_slow_spell_cancels_out_of_a_ratio() {
        let rounds = [(Kind::Host, vec![10.0, 30.0, 20.0]), (Kind::Slim, vec![20.0, 60.0, 10.0])];
        let measure = Measure::new(Quantity::cost("median", "µs"), rounds.into());
        assert_eq!(measure.networks[&Kind::Slim].median, measure.networks[&Kind::Host].median);
        assert_eq!(measure.slim_to[&Kind::Host].median, 2.0);
        assert!(!measure.slim_to.contains_key(&Kind::Vxlan));
    }
}
