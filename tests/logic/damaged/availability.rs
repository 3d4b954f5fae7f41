//! Availability as text.

use shardis::Availability;

use super::property::{KIB, Property};

#[test]
fn text_is_refused_or_reads_back_as_it_prints() {
    let valid = [
        "strict",
        "Best_Effort",
        "3",
        "75%",
        "33.3333333333 %",
        "2 and 50% and ignore-health and skip-degraded",
    ];
    let property = Property {
        cases: 20_000,
        base: 2 * KIB,
        per_byte: 8,
    };
    property.check_text(&valid, |text| {
        let read = text.parse::<Availability>();
        read.inspect(|need| assert_eq!(need.to_string().parse().ok(), Some(*need)))
            .is_ok()
    });
}
