//! The chart: a bar for each side's median and a dot for each move, on axes that start at zero.

use super::{Contender, Sample, Side};
use crate::stats::figure;

const WIDTH: usize = 720;
/// Where the bars start, and the length of a whole axis.
const LEFT: f64 = 190.0;
const SPAN: f64 = 495.0;
const ROW: usize = 30;
const HEADER: usize = 62;

/// `caption` must hold no markup.
pub fn draw(caption: &str, sides: &[Side]) -> String {
    let panel_height = ROW * sides.len() + 68;
    let height = HEADER + 2 * panel_height;
    let total = panel("Total time, ms", HEADER, sides, |sample| sample.total_ms);
    let blackout = panel("Blackout, ms", HEADER + panel_height, sides, |sample| sample.blackout_ms);
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"
viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="24" font-size="15" font-weight="bold">{caption}</text>
<text x="16" y="44" fill="#666">Bars are medians and dots are single moves. Shorter is better.</text>
{total}{blackout}</svg>
"##
    )
}

fn panel(title: &str, top: usize, sides: &[Side], measure: fn(&Sample) -> f64) -> String {
    let all = sides.iter().flat_map(|side| &side.samples).map(measure);
    let (step, steps) = axis(all.fold(0.0, f64::max));
    let length = |value: f64| value.max(0.0) / (step * f64::from(steps)) * SPAN;
    let (first_row, bottom) = (top + 28, top + 28 + ROW * sides.len());
    let mut lines =
        vec![format!(r#"<text x="16" y="{}" font-weight="bold">{title}</text>"#, top + 18)];
    for tick in (0..=steps).map(|index| step * f64::from(index)) {
        let (x, y) = (LEFT + length(tick), bottom + 16);
        lines.push(format!(r##"<path d="M{x:.1} {first_row}V{bottom}" stroke="#ddd"/>"##));
        lines.push(format!(
            r##"<text x="{x:.1}" y="{y}" text-anchor="middle" fill="#666">{tick}</text>"##
        ));
    }
    for (index, side) in sides.iter().enumerate() {
        let middle = first_row + ROW * index + ROW / 2;
        let (median, baseline) = (side.median(measure), middle + 5);
        let colour = if side.who == Contender::Ignite { "#f08a3c" } else { "#a9b7c6" };
        lines.push(format!(r#"<text x="16" y="{baseline}">{}</text>"#, side.who.label()));
        lines.push(format!(
            r#"<text x="{}" y="{baseline}" text-anchor="end" font-weight="bold">{}</text>"#,
            LEFT - 10.0,
            figure(median)
        ));
        lines.push(format!(
            r#"<rect x="{LEFT}" y="{}" width="{:.1}" height="20" fill="{colour}"/>"#,
            middle - 10,
            length(median.unwrap_or(0.0))
        ));
        lines.extend(side.samples.iter().map(|sample| {
            let x = LEFT + length(measure(sample));
            format!(r#"<circle cx="{x:.1}" cy="{middle}" r="2.5" opacity="0.6"/>"#)
        }));
    }
    lines.join("\n") + "\n"
}

/// A whole step of 1, 2 or 5 times a power of ten, and how many of them reach `most`: six at most.
fn axis(most: f64) -> (f64, u32) {
    let rough = (most / 6.0).max(1.0);
    let power = 10f64.powi(rough.log10().floor() as i32);
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    let step = steps.find(|step| *step >= rough).unwrap_or(10.0 * power);
    (step, (most / step).ceil().max(1.0) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_reaches_its_largest_sample_in_a_few_round_steps() {
        assert_eq!([0.0, 17.0, 3320.0].map(axis), [(1.0, 1), (5.0, 4), (1000.0, 4)]);
        for most in (0..200).map(|power| 0.01 * 1.1f64.powi(power)) {
            let (step, steps) = axis(most);
            assert!(step * f64::from(steps) >= most && steps <= 6, "{most}");
        }
    }

    #[test]
    fn bars_are_to_scale_and_a_side_may_have_no_moves() {
        let mut ours = Side::new(Contender::Ignite);
        ours.samples.push(Sample { total_ms: 250.0, blackout_ms: 4.0, ..Default::default() });
        let svg = draw("", &[ours, Side::new(Contender::QemuTls)]);
        assert!(svg.contains(r#"width="495.0""#) && svg.contains(r#"width="0.0""#), "{svg}");
        assert_eq!(svg.matches("<circle").count(), 2);
    }
}
