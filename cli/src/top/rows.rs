//! The table of `slim top`: each container, and under it its connections.

use slim_control::Path;

use super::meter::{Activity, Measured, Rates};

#[derive(Clone, Copy, Default)]
pub struct View {
    /// Otherwise the busiest come first.
    pub by_name: bool,
    /// Containers only.
    pub folded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Header,
    Container,
    Connection(Path),
}

pub struct Row {
    pub kind: Kind,
    pub cells: [String; 6],
}

pub fn all(containers: &[Activity], view: View) -> Vec<Row> {
    let header =
        ["CONTAINER / LOCAL", "PEER", "PATH", "SENDS", "RECEIVES", "RTT"].map(String::from);
    let mut rows = vec![Row { kind: Kind::Header, cells: header }];
    for activity in ordered(containers, view, |activity| activity.rates) {
        rows.push(container(activity));
        if !view.folded {
            rows.extend(
                ordered(&activity.connections, view, |measured| measured.rates)
                    .into_iter()
                    .map(connection),
            );
        }
    }
    rows
}

/// The daemon's own order is by name.
fn ordered<T>(items: &[T], view: View, rates: fn(&T) -> Rates) -> Vec<&T> {
    let (mut items, total) =
        (Vec::from_iter(items), |item| rates(item).send_rate + rates(item).receive_rate);
    if !view.by_name {
        items.sort_by(|a, b| total(*b).total_cmp(&total(*a)));
    }
    items
}

fn container(activity: &Activity) -> Row {
    let fast =
        activity.connections.iter().filter(|each| each.flow.connection.path == Path::Fast).count();
    let paths = match activity.connections.len() {
        0 => "no connections".into(),
        all => format!("{fast} of {all} fast"),
    };
    let Rates { send_rate, receive_rate } = activity.rates;
    Row {
        kind: Kind::Container,
        cells: [
            activity.container.clone(),
            String::new(),
            paths,
            rate(send_rate),
            rate(receive_rate),
            String::new(),
        ],
    }
}

fn connection(Measured { flow, rates }: &Measured) -> Row {
    let ends = &flow.connection;
    let path = ends
        .reason
        .as_ref()
        .map_or(ends.path.to_string(), |reason| format!("{}: {reason}", ends.path));
    let cells = [
        format!("  {}", ends.local),
        ends.peer.to_string(),
        path,
        rate(rates.send_rate),
        rate(rates.receive_rate),
        time(flow.round_trip_us),
    ];
    Row { kind: Kind::Connection(ends.path), cells }
}

/// To three figures, in the first unit that makes it less than a thousand.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals =
        if unit == 0 { 0 } else { usize::from(value < 99.95) + usize::from(value < 9.995) };
    format!("{value:.decimals$} {}", units[unit])
}

fn rate(bits: f64) -> String {
    if bits == 0.0 { "-".into() } else { scaled(bits, &["b/s", "kb/s", "Mb/s", "Gb/s"]) }
}

fn time(microseconds: u64) -> String {
    if microseconds == 0 { "-".into() } else { scaled(microseconds as f64, &["µs", "ms", "s"]) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_across_a_change_of_unit() {
        assert_eq!(
            [0.0, 8.0, 999.6, 12_345.0, 99.96e6, 2e12].map(rate),
            ["-", "8 b/s", "1.00 kb/s", "12.3 kb/s", "100 Mb/s", "2000 Gb/s"]
        );
        assert_eq!([41, 1500].map(time), ["41 µs", "1.50 ms"]);
    }
}
