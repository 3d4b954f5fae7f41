//! Draws ratios and their goals as an SVG image that needs no other file.

use crate::goal::Ratio;

const WIDTH: usize = 980;
const ROW: usize = 18;
/// The room above the rows, and below them.
const HEAD: usize = 76;
const FOOT: usize = 10;
/// Where the columns start.
const WORK: usize = 14;
const PEER: usize = 390;
const PLOT: f64 = 590.0;
const PLOT_WIDTH: f64 = 270.0;
const FIGURE: usize = 880;

/// The image has a background of its own, since a page need not follow the reader's colour scheme.
const STYLE: &str = "\
svg{--back:#fff;--band:#f3f5f7;--ink:#1f2328;--grid:#c8d0d8;--meets:#0969da;--misses:#bc4c00}
@media(prefers-color-scheme:dark){\
svg{--back:#0d1117;--band:#181e26;--ink:#e6edf3;--grid:#3d444d;--meets:#58a6ff;--misses:#f0883e}}
text{font:12px system-ui,sans-serif;fill:var(--ink)}.title{font-size:14px;font-weight:600}
.back{fill:var(--back)}.band{fill:var(--band)}.grid{stroke:var(--grid)}
.goal{stroke:var(--ink);stroke-width:2}.meets{fill:var(--meets)}.misses{fill:var(--misses)}";

pub(crate) fn svg(ratios: &[Ratio]) -> String {
    let height = HEAD + ROW * ratios.len() + FOOT;
    let title = "shardis as a multiple of its peers: further right is faster";
    let key = "A dot is the measured ratio, and a stroke is its goal. The scale is logarithmic.";
    let mut parts = head(WIDTH, height, title, key);
    let scale = Scale::around(ratios);
    parts.extend(works(ratios));
    parts.extend(scale.ticks().map(|tick| {
        let (x, y, end) = (scale.x(tick), HEAD - 8, height - FOOT);
        format!(
            r#"<path class="grid" d="M{x} {HEAD}V{end}"/><text x="{x}" y="{y}" text-anchor="middle">{tick}×</text>"#
        )
    }));
    let tops = (HEAD..).step_by(ROW);
    parts.extend(tops.zip(ratios).map(|(top, ratio)| row(top, ratio, &scale)));
    parts.join("\n") + "\n</svg>\n"
}

/// Opens an image: its style, its background, its title and a line on how to read it.
pub(crate) fn head(width: usize, height: usize, title: &str, key: &str) -> Vec<String> {
    vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" role="img">"#
        ),
        format!("<title>{title}</title>\n<style>{STYLE}</style>"),
        format!(r#"<rect class="back" width="{width}" height="{height}" rx="6"/>"#),
        format!(r#"<text class="title" x="{WORK}" y="24">{title}</text>"#),
        format!(r#"<text x="{WORK}" y="43">{key}</text>"#),
    ]
}

/// Names each work once, and shades the rows of every other one.
fn works(ratios: &[Ratio]) -> Vec<String> {
    let (mut parts, mut top) = (Vec::new(), HEAD);
    for (index, group) in ratios.chunk_by(|a, b| a.work == b.work).enumerate() {
        let height = ROW * group.len();
        if index % 2 == 0 {
            parts.push(format!(
                r#"<rect class="band" y="{top}" width="{WIDTH}" height="{height}"/>"#
            ));
        }
        parts.push(label(WORK, top, &group[0].work));
        top += height;
    }
    parts
}

fn row(top: usize, ratio: &Ratio, scale: &Scale) -> String {
    let (value, goal) = (scale.x(ratio.value), scale.x(ratio.goal));
    let (middle, verdict) = (top + ROW / 2, ratio.verdict());
    [
        label(PEER, top, &ratio.peer),
        format!(r#"<circle class="{verdict}" cx="{value}" cy="{middle}" r="4.5"/>"#),
        format!(r#"<path class="goal" d="M{goal} {middle}m0-7v14"/>"#),
        label(FIGURE, top, &format!("{:.2}× {verdict}", ratio.value)),
    ]
    .concat()
}

fn label(x: usize, top: usize, text: &str) -> String {
    let (y, text) = (top + 13, text.replace('&', "&amp;").replace('<', "&lt;"));
    format!(r#"<text x="{x}" y="{y}">{text}</text>"#)
}

/// A logarithmic axis between two powers of two, given by their exponents.
struct Scale {
    low: i32,
    high: i32,
}

impl Scale {
    fn around(ratios: &[Ratio]) -> Self {
        let values = ratios.iter().flat_map(|ratio| [ratio.value, ratio.goal]);
        let exponents = values.map(f64::log2).filter(|value| value.is_finite());
        Self {
            low: exponents.clone().fold(-1.0, f64::min).floor() as i32,
            high: exponents.fold(1.0, f64::max).ceil() as i32,
        }
    }

    fn ticks(&self) -> impl Iterator<Item = f64> {
        // More than nine labels would overlap.
        let step = (self.high - self.low + 7) / 8;
        let exponents = (self.low..=self.high).filter(move |exponent| exponent % step == 0);
        exponents.map(|exponent| 2_f64.powi(exponent))
    }

    fn x(&self, value: f64) -> f64 {
        let share = (value.log2() - f64::from(self.low)) / f64::from(self.high - self.low);
        ((PLOT + share.clamp(0.0, 1.0) * PLOT_WIDTH) * 10.0).round() / 10.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_ratio_has_a_dot_a_goal_and_a_verdict_under_one_name_for_its_work() {
        let ratio = |value| Ratio {
            work: "Vec<u8> & more".to_owned(),
            peer: "peer".to_owned(),
            value,
            goal: 1.0,
        };
        let image = svg(&[ratio(0.5), ratio(2.0)]);
        assert_eq!(image.matches("Vec&lt;u8> &amp; more").count(), 1);
        assert_eq!(image.matches(r#"class="goal" d="M725 "#).count(), 2);
        assert!(image.contains(r#"class="misses" cx="590""#) && image.contains("0.50× misses"));
        assert!(image.contains(r#"class="meets" cx="860""#) && image.contains("2.00× meets"));
    }
}
