//! Medians and ratios of measured rates.

use crate::goal::Ratio;

/// One contender's rate per second, in each round.
pub(crate) struct Rates {
    pub(crate) name: &'static str,
    pub(crate) by_round: Vec<f64>,
    /// For a peer, the least that the subject's rate should be as a multiple of this one.
    pub(crate) goal: Option<f64>,
}

/// Each contender's median rate, and the first one's rate as a multiple of each other's.
pub(crate) fn table(all: &[Rates], unit: &str) -> String {
    let [subject, peers @ ..] = all else {
        return String::new();
    };
    let line = |rates: &Rates| {
        let [_, median, _] = quartiles(rates.by_round.clone());
        format!("  {:<20}{median:>10.0} {unit}/s", rates.name)
    };
    let mut text = line(subject) + "\n";
    for peer in peers {
        let [low, median, high] = ratios(subject, peer);
        let (line, name) = (line(peer), subject.name);
        text += &format!("{line}   {name} is {median:.2}× this (quartiles {low:.2}–{high:.2})");
        if let Some(ratio) = judge("", subject, peer) {
            text += &format!("   {} {:.2}", ratio.verdict(), ratio.goal);
        }
        text += "\n";
    }
    text
}

/// The subject's median ratio to a peer that has a goal.
pub(crate) fn judge(work: &str, subject: &Rates, peer: &Rates) -> Option<Ratio> {
    let [_, median, _] = ratios(subject, peer);
    Some(Ratio {
        work: work.to_owned(),
        peer: peer.name.to_owned(),
        value: median,
        goal: peer.goal?,
    })
}

fn ratios(subject: &Rates, peer: &Rates) -> [f64; 3] {
    let pairs = subject.by_round.iter().zip(&peer.by_round);
    quartiles(pairs.map(|(ours, theirs)| ours / theirs).collect())
}

fn quartiles(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [0.25, 0.5, 0.75].map(|share| {
        let place = share * (values.len() - 1) as f64;
        let (below, above) = (
            values[place.floor() as usize],
            values[place.ceil() as usize],
        );
        below + (above - below) * place.fract()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quartiles_interpolate() {
        assert_eq!(quartiles(vec![4.0, 1.0, 3.0, 2.0]), [1.75, 2.5, 3.25]);
        assert_eq!(quartiles(vec![7.0]), [7.0; 3]);
    }

    #[test]
    fn a_drift_that_hits_both_contenders_leaves_their_ratio_alone() {
        let text = table(
            &[
                Rates {
                    name: "ours",
                    by_round: vec![90.0, 900.0, 9.0],
                    goal: None,
                },
                Rates {
                    name: "peer",
                    by_round: vec![100.0, 1000.0, 10.0],
                    goal: Some(0.95),
                },
            ],
            "calls",
        );
        assert!(
            text.contains("100 calls/s   ours is 0.90× this (quartiles 0.90–0.90)   misses 0.95"),
            "{text}"
        );
    }
}
