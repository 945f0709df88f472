//! Results as SVG bar charts.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::network::Kind;
use crate::results::{Measure, Outcome};

/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 3] =
    [RGBColor(230, 159, 0), RGBColor(204, 121, 167), RGBColor(0, 114, 178)];
const FONT: (&str, u32) = ("sans-serif", 16);
const BAR_HEIGHT: u32 = 13;

/// Rows of three bars each, one for each series.
struct Bars<'a> {
    title: String,
    axis: &'a str,
    series: [&'a str; 3],
    /// A bar is its lower quartile, median and upper quartile.
    rows: Vec<(&'a str, [Option<[f64; 3]>; 3])>,
    /// Where to draw a line.
    mark: Option<f64>,
}

impl Bars<'_> {
    fn draw(&self, path: &Path) -> Result<(), Box<dyn Error>> {
        let lines = u32::try_from(self.rows.len())? * 4;
        let area = SVGBackend::new(path, (900, 130 + lines * BAR_HEIGHT)).into_drawing_area();
        area.fill(&WHITE)?;
        let longest = self.rows.iter().flat_map(|(_, bars)| bars).flatten().map(|bar| bar[2]);
        let right = longest.chain(self.mark).fold(0.0, f64::max) * 1.1;
        let letters = self.rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, (FONT.0, 20))
            .margin(10)
            .margin_left(20 + u32::try_from(letters)? * 7)
            .x_label_area_size(50)
            .build_cartesian_2d(0.0..right, f64::from(lines)..-3.0)?;
        chart
            .configure_mesh()
            .disable_y_mesh()
            .max_light_lines(0)
            .x_labels(7)
            .label_style(FONT)
            .x_desc(self.axis)
            .draw()?;
        let text = |horizontal| TextStyle::from(FONT).pos(Pos::new(horizontal, VPos::Center));
        for (series, (name, colour)) in (0u8..).zip(self.series.iter().zip(COLOURS)) {
            let key = chart.backend_coord(&(right * f64::from(series) / 3.0, -1.8));
            area.draw(&Rectangle::new(
                [(key.0, key.1 - 6), (key.0 + 12, key.1 + 6)],
                colour.filled(),
            ))?;
            area.draw_text(name, &text(HPos::Left), (key.0 + 18, key.1))?;
            for (row, (_, bars)) in (0u32..).zip(&self.rows) {
                let Some([low, median, high]) = bars[usize::from(series)] else { continue };
                let (top, plot) = (f64::from(row * 4 + u32::from(series)), chart.plotting_area());
                plot.draw(&Rectangle::new([(0.0, top), (median, top + 0.9)], colour.filled()))?;
                plot.draw(&PathElement::new([(low, top + 0.45), (high, top + 0.45)], BLACK))?;
            }
        }
        for (row, (name, _)) in (0u32..).zip(&self.rows) {
            let (x, y) = chart.backend_coord(&(0.0, f64::from(row * 4) + 1.5));
            area.draw_text(name, &text(HPos::Right), (x - 8, y))?;
        }
        if let Some(mark) = self.mark {
            chart
                .plotting_area()
                .draw(&PathElement::new([(mark, -0.5), (mark, f64::from(lines))], BLACK))?;
        }
        Ok(area.present()?)
    }
}

/// How many times as fast as the host network `kind` is.
fn speed(measure: &Measure, kind: Kind) -> Option<[f64; 3]> {
    let (over, under) =
        if measure.quantity.more_is_better { (kind, Kind::Host) } else { (Kind::Host, kind) };
    measure
        .ratio(over, under)
        .map(|ratio| [ratio.lower_quartile, ratio.median, ratio.upper_quartile])
}

/// Writes `SETTING.svg` and, if that was measured, `SETTING-cpu.svg`.
pub fn write(outcome: &Outcome, directory: &Path) -> Result<(), Box<dyn Error>> {
    let name = serde_json::to_value(outcome.setting)?;
    let path =
        |suffix| directory.join(format!("{}{suffix}.svg", name.as_str().unwrap_or_default()));
    let kinds = [Kind::Vxlan, Kind::VxlanRfs, Kind::Slim];
    let rows = outcome.benchmarks.iter().map(|comparison| {
        (comparison.title, kinds.map(|kind| speed(&comparison.measures[0], kind)))
    });
    let speeds = Bars {
        title: outcome.setting.title().into(),
        axis: "speed, with the host network as 1 (longer is better)",
        series: kinds.map(Kind::label),
        rows: rows.filter(|(_, bars)| bars.iter().any(Option::is_some)).collect(),
        mark: Some(1.0),
    };
    if !speeds.rows.is_empty() {
        speeds.draw(&path(""))?;
    }

    let Some(cpu) = outcome.benchmarks.iter().find(|comparison| comparison.name == "cpu") else {
        return Ok(());
    };
    let parts = [1, 2, 3].map(|index| &cpu.measures[index]);
    let bar = |part: &Measure, kind| {
        part.networks
            .get(&kind)
            .map(|cores| [cores.lower_quartile, cores.median, cores.upper_quartile])
    };
    let shares = Bars {
        title: format!("{}: {}", outcome.setting.title(), cpu.title),
        axis: "cores (shorter is better)",
        series: parts.map(|part| part.quantity.name),
        rows: Kind::ALL.map(|kind| (kind.label(), parts.map(|part| bar(part, kind)))).into(),
        mark: None,
    };
    shares.draw(&path("-cpu"))
}
