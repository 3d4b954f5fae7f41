//! The arithmetic and the text of availability.

use shardis::{Availability, ErrorKind};

use crate::rig::Rig;

#[test]
fn a_share_is_rounded_up() {
    let required = |of| Availability::at_least_percent(75).required(of).unwrap();
    assert_eq!([4, 5, 1, 0].map(required), [3, 4, 1, 0]);
}

#[test]
fn every_percentage_needs_the_least_count_that_reaches_it() {
    for percent in 1..=100 {
        let forms = [
            Availability::at_least_percent(percent),
            Availability::at_least_fraction(f64::from(percent) / 100.0),
            format!("{percent}%").parse().unwrap(),
        ];
        assert!(forms.iter().all(|form| *form == forms[0]), "{forms:?}");
        for total in 1..=300 {
            let least = (1..).find(|n| n * 100 >= percent as usize * total);
            assert_eq!(
                forms[0].required(total).ok(),
                least,
                "{percent}% of {total}"
            );
        }
    }
}

#[test]
fn a_ratio_of_the_shards_needs_exactly_its_numerator() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let total = rng.usize(1..10_000);
        let part = rng.usize(1..=total);
        let need = Availability::at_least_fraction(part as f64 / total as f64);
        assert_eq!(need.required(total).unwrap(), part, "{part} of {total}");
    }
}

fn any(rng: &mut fastrand::Rng) -> Availability {
    match rng.u8(..7) {
        0 => Availability::strict(),
        1 => Availability::best_effort(),
        2 => Availability::at_least(rng.usize(1..50)),
        3 => Availability::at_least_percent(rng.u32(1..=100)),
        4 => Availability::at_least_fraction(1.0 - rng.f64()),
        5 => any(rng).skip_degraded(),
        _ => any(rng).ignore_health(),
    }
}

#[test]
fn both_needs_the_greater_and_survives_text_and_json() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..5000 {
        let (a, b, total) = (any(&mut rng), any(&mut rng), rng.usize(1..100));
        let both = a.and(b);
        let greater = a.required(total).unwrap().max(b.required(total).unwrap());
        assert_eq!(both.required(total).unwrap(), greater, "{both} of {total}");
        assert!((1..=total).contains(&greater));
        assert_eq!(both.to_string().parse::<Availability>().unwrap(), both);
        let json = serde_json::to_string(&both).unwrap();
        assert_eq!(serde_json::from_str::<Availability>(&json).unwrap(), both);
    }
}

#[test]
fn text_is_read_as_people_write_it() {
    for (text, shown) in [
        ("strict", "strict"),
        (" Best_Effort ", "best-effort"),
        ("3", "3"),
        ("75 %", "75%"),
        ("99.50%", "99.5%"),
        ("75% AND 3", "3 and 75%"),
    ] {
        assert_eq!(text.parse::<Availability>().unwrap().to_string(), shown);
    }
    for text in [
        "", "0", "0%", "101%", "-1", "0.75", "%", "NaN%", "most", "3 and",
    ] {
        let error = text.parse::<Availability>().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidRequest);
        assert!(error.to_string().contains(&format!("{text:?}")), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_need_out_of_range_is_refused_with_the_valid_range() {
    let rig = Rig::new(3).await;
    for (need, hint) in [
        (
            Availability::at_least_fraction(75.0),
            "above 0 and at most 1",
        ),
        (
            Availability::at_least_fraction(f64::NAN),
            "above 0 and at most 1",
        ),
        (Availability::at_least_percent(101), "from 1 to 100"),
        (Availability::at_least(0), "at least 1"),
        (Availability::at_least(4), "the cluster has 3"),
    ] {
        let error = rig
            .ask(Availability::best_effort().and(need))
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidRequest);
        assert!(error.to_string().contains(hint), "{error}");
    }
    assert_eq!(rig.calls(), [0, 0, 0]);
}
