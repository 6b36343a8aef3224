//! Line plots of a table's columns, as SVG.

use std::path::Path;

use plotters::prelude::*;

use crate::Fallible;

/// Told apart by those who are colour-blind too.
const COLORS: [RGBColor; 6] = [
    RGBColor(0, 80, 160),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(120, 120, 120),
];

/// Plots each series against the rows' labels, which are evenly spaced.
pub fn lines(
    path: &Path,
    (x, y): (&str, &str),
    labels: &[String],
    series: &[(&str, Vec<f64>)],
) -> Fallible<()> {
    let most = series.iter().flat_map(|it| &it.1).copied().fold(1e-9, f64::max);
    let page = SVGBackend::new(path, (820, 380)).into_drawing_area();
    page.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&page)
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(72)
        .build_cartesian_2d((0..labels.len() - 1).into_segmented(), 0.0..most * 1.45)?;
    let label = |at: &SegmentValue<usize>| match at {
        SegmentValue::CenterOf(row) => labels.get(*row).cloned().unwrap_or_default(),
        _ => String::new(),
    };
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x)
        .y_desc(y)
        .x_labels(labels.len())
        .y_labels(7)
        .disable_x_mesh()
        .light_line_style(TRANSPARENT);
    let number = |it: &f64| format!("{}", (it * 100.0).round() / 100.0);
    mesh.x_label_formatter(&label)
        .y_label_formatter(&number)
        .label_style(("sans-serif", 15))
        .draw()?;
    for ((name, values), color) in series.iter().zip(COLORS) {
        let points = || {
            (0..)
                .map(SegmentValue::CenterOf)
                .zip(values.iter().copied())
                .filter(|it| it.1.is_finite())
        };
        let style = color.stroke_width(2);
        chart
            .draw_series(LineSeries::new(points(), style))?
            .label(*name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        chart.draw_series(points().map(|point| Circle::new(point, 3, color.filled())))?;
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .border_style(BLACK.mix(0.3))
        .draw()?;
    Ok(page.present()?)
}
