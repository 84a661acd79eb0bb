//! A plot of lines, as inline SVG.

use std::error::Error;

use plotters::prelude::*;

pub const GREY: RGBColor = RGBColor(0x8a, 0x97, 0xa5);
pub const GREEN: RGBColor = RGBColor(0x17, 0xa5, 0x89);
pub const ORANGE: RGBColor = RGBColor(0xe8, 0x74, 0x3b);
pub const RED: RGBColor = RGBColor(0xc6, 0x2f, 0x3e);
pub const BLUE: RGBColor = RGBColor(0x2f, 0x6f, 0xc6);
const GRID: RGBColor = RGBColor(0xe6, 0xea, 0xee);

const SIZE: (u32, u32) = (860, 260);
/// More points than this are too close to be marked one by one.
const MOST_MARKED: usize = 40;

pub struct Line {
    pub name: &'static str,
    pub colour: RGBColor,
    pub points: Vec<(f64, f64)>,
}

/// The lines' key, and then the plot. Both axes start at 0.
pub fn plot(x_title: &str, lines: &[Line]) -> Result<String, Box<dyn Error>> {
    let lines = || lines.iter().filter(|line| !line.points.is_empty());
    let end = |coordinate: fn(&(f64, f64)) -> f64| {
        let highest = lines().flat_map(|line| &line.points).map(coordinate).fold(0.0, f64::max);
        if highest > 0.0 { 1.05 * highest } else { 1.0 }
    };
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(60)
            .build_cartesian_2d(0.0..end(|point| point.0), 0.0..end(|point| point.1))?;
        let label = |value: &f64| ((value * 1e4).round() / 1e4).to_string();
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GREY)
            .label_style(("sans-serif", 15))
            .y_labels(6)
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .x_desc(x_title)
            .draw()?;
        for Line { colour, points, .. } in lines() {
            let series = LineSeries::new(points.iter().copied(), colour.filled().stroke_width(2));
            chart.draw_series(series.point_size(if points.len() <= MOST_MARKED { 3 } else { 0 }))?;
        }
        area.present()?;
    }
    let key = |Line { name, colour: RGBColor(red, green, blue), .. }: &Line| {
        format!(r#"<span class="key"><i style="background:rgb({red},{green},{blue})"></i>{name}</span> "#)
    };
    Ok(lines().map(key).collect::<String>() + &svg)
}
