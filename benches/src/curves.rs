//! Draws calls completed against calls offered as an SVG image that needs no other file.

use std::sync::Mutex;

use crate::chart;

const WIDTH: usize = 720;
const HEIGHT: usize = 380;
/// The edges of the plot. The names of the lines stand to its right.
const LEFT: f64 = 60.0;
const RIGHT: f64 = 560.0;
const TOP: f64 = 62.0;
const BOTTOM: f64 = 326.0;
/// The share of the capacity at the top edge.
const MOST: f64 = 1.1;

const STYLE: &str = "\
<style>polyline{fill:none;stroke-width:2}.subject{stroke:var(--meets)}.peer{stroke:var(--misses)}
.aim{stroke:var(--ink);stroke-dasharray:4 4}</style>";

/// Global, as the ratios are.
static RECORDED: Mutex<Option<Curves>> = Mutex::new(None);

/// What was offered, and what each contender completed, as multiples of the node's capacity.
pub(crate) struct Point {
    pub(crate) offered: f64,
    pub(crate) shardis: f64,
    pub(crate) peer: f64,
}

pub(crate) struct Curves {
    /// At least two, by rising load.
    pub(crate) points: Vec<Point>,
    pub(crate) goal: f64,
}

impl Curves {
    pub(crate) fn record(self) {
        *RECORDED.lock().expect("no panic") = Some(self);
    }

    pub(crate) fn take_recorded() -> Option<Self> {
        RECORDED.lock().expect("no panic").take()
    }

    pub(crate) fn svg(&self) -> String {
        let title = "Reads completed in time by one Postgres node, as it is offered more";
        let key = "Both axes are in multiples of the node's capacity.";
        let mut parts = chart::head(WIDTH, HEIGHT, title, key);
        parts.push(STYLE.to_owned());
        parts.extend(self.axes());

        let (from, goal) = (self.x(1.0), y(self.goal));
        parts.push(format!(r#"<path class="aim" d="M{from} {goal}H{RIGHT}"/>"#));
        parts.push(text(RIGHT - 4.0, goal + 15.0, "end", "goal"));
        parts.push(self.line("peer", "misses", |point| point.peer));
        parts.push(self.line("subject", "meets", |point| point.shardis));

        let last = &self.points[self.points.len() - 1];
        let (ours, theirs) = (y(last.shardis), y(last.peer));
        // Lines that end together would have their names on top of each other.
        let ours = if (ours - theirs).abs() < 16.0 {
            theirs - 16.0
        } else {
            ours
        };
        parts.push(text(RIGHT + 12.0, ours + 4.0, "start", "shardis"));
        let peer = "PgPool with a timeout";
        parts.push(text(RIGHT + 12.0, theirs + 4.0, "start", peer));
        parts.join("\n") + "\n</svg>\n"
    }

    fn axes(&self) -> Vec<String> {
        let across = [0.0, 0.25, 0.5, 0.75, 1.0].map(|share| {
            let y = y(share);
            let label = text(LEFT - 10.0, y + 4.0, "end", &format!("{share}×"));
            format!(r#"<path class="grid" d="M{LEFT} {y}H{RIGHT}"/>{label}"#)
        });
        let down = self.points.iter().map(|Point { offered, .. }| {
            let x = self.x(*offered);
            let label = text(x, BOTTOM + 20.0, "middle", &format!("{offered}×"));
            format!(r#"<path class="grid" d="M{x} {TOP}V{BOTTOM}"/>{label}"#)
        });
        let name = "offered, on a logarithmic scale";
        let name = text(LEFT.midpoint(RIGHT), BOTTOM + 42.0, "middle", name);
        across.into_iter().chain(down).chain([name]).collect()
    }

    fn line(&self, stroke: &str, fill: &str, share: fn(&Point) -> f64) -> String {
        let (mut corners, mut dots) = (Vec::new(), String::new());
        for point in &self.points {
            let (x, y) = (self.x(point.offered), y(share(point)));
            corners.push(format!("{x},{y}"));
            dots += &format!(r#"<circle class="{fill}" cx="{x}" cy="{y}" r="3.5"/>"#);
        }
        let corners = corners.join(" ");
        format!(r#"<polyline class="{stroke}" points="{corners}"/>{dots}"#)
    }

    fn x(&self, offered: f64) -> f64 {
        let [low, high] = [0, self.points.len() - 1].map(|end| self.points[end].offered);
        (LEFT + (offered / low).log(high / low) * (RIGHT - LEFT)).round()
    }
}

fn y(share: f64) -> f64 {
    (BOTTOM - share.min(MOST) / MOST * (BOTTOM - TOP)).round()
}

fn text(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_contender_has_a_line_through_its_own_points() {
        let point = |(offered, shardis, peer)| Point {
            offered,
            shardis,
            peer,
        };
        let points = [(0.5, 0.5, 0.5), (1.0, 1.0, 0.5), (2.0, 1.0, 0.0)];
        let points = points.map(point).into();
        let image = Curves { points, goal: 0.9 }.svg();
        assert!(image.contains(r#"class="subject" points="60,206 310,86 560,86""#));
        assert!(image.contains(r#"class="peer" points="60,206 310,206 560,326""#));
        assert!(image.contains(r#"class="aim" d="M310 110H560""#));
    }
}
