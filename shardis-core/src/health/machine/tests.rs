//! Seeded property tests of the machine.

use super::*;

const EVIDENCE: [Evidence; 12] = [
    Evidence::Success,
    Evidence::Timeout,
    Evidence::Failure(Fault::Node),
    Evidence::Failure(Fault::Config),
    Evidence::Failure(Fault::Overloaded),
    Evidence::Failure(Fault::WrongRole),
    Evidence::Failure(Fault::Transient),
    Evidence::Failure(Fault::Query),
    Evidence::Probe(ProbeStatus::Healthy),
    Evidence::Probe(ProbeStatus::Degraded),
    Evidence::Probe(ProbeStatus::Unhealthy),
    Evidence::Probe(ProbeStatus::Misconfigured),
];

struct Walk {
    machine: Machine,
    now: Instant,
    rng: fastrand::Rng,
}

impl Walk {
    fn new(seed: u64, trials: Trials) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let cooldown = Duration::from_millis(rng.u64(..3000));
        let options = HealthOptions::responsive()
            .unhealthy_threshold(rng.u32(1..5))
            .healthy_threshold(rng.u32(1..5))
            .cooldown(cooldown)
            .max_cooldown(cooldown * rng.u32(1..9))
            .timeouts_eject(rng.bool());
        let now = Instant::now();
        let machine = Machine::new(options, trials, now, seed);
        Self { machine, now, rng }
    }

    fn step(&mut self, among: &[Evidence]) -> Evidence {
        self.now += Duration::from_millis(self.rng.u64(..1500));
        let evidence = among[self.rng.usize(..among.len())];
        self.machine.observe(evidence, self.now);
        evidence
    }
}

#[test]
fn ejection_and_recovery_follow_a_plain_model() {
    let among = [
        Evidence::Success,
        Evidence::Failure(Fault::Node),
        Evidence::Timeout,
        Evidence::Failure(Fault::Overloaded),
    ];
    for seed in 0..500 {
        let mut walk = Walk::new(seed, Trials::Queries);
        let options = walk.machine.options;
        let (mut out, mut run) = (false, 0);
        for _ in 0..200 {
            let trial_at = walk.machine.verdict().trial_at;
            let evidence = walk.step(&among);
            let cooling = trial_at.is_some_and(|at| walk.now < at);
            if !cooling && evidence != Evidence::Failure(Fault::Overloaded) {
                let toward_change = (evidence == Evidence::Success) == out;
                run = if toward_change { run + 1 } else { 0 };
                let needed = [options.unhealthy_threshold, options.healthy_threshold];
                if run == needed[usize::from(out)] {
                    (out, run) = (!out, 0);
                }
            }
            assert_eq!(!walk.machine.verdict().status.serves(), out, "seed {seed}");
        }
    }
}

#[test]
fn any_history_keeps_the_invariants_and_ends_in_recovery() {
    for seed in 0..500 {
        let mut walk = Walk::new(seed, Trials::Probes);
        let options = walk.machine.options;
        for _ in 0..200 {
            let before = walk.machine.verdict();
            let evidence = walk.step(&EVIDENCE);
            let verdict = walk.machine.verdict();
            let cooldowns = options.cooldown..=options.longest_cooldown();
            assert!(cooldowns.contains(&walk.machine.cooldown), "seed {seed}");
            let longest_wait = options.probe_interval.max(options.longest_cooldown());
            assert!(
                verdict.probe_at.unwrap() <= walk.now + longest_wait,
                "seed {seed}"
            );
            if verdict.status.serves() && verdict.failures > before.failures {
                assert!(
                    verdict.probe_at.unwrap() <= walk.now + FOLLOW_UP,
                    "seed {seed}"
                );
            }
            if before.settled && evidence == Evidence::Success {
                assert_eq!(before, verdict, "seed {seed}: a skipped success mattered");
            }
        }
        for probe in 0..11 {
            // Calls that failed far apart leave it degraded for as long as they may be going on.
            if probe == 10 {
                walk.now += walk.machine.unseen.latest.lasts(&options);
            }
            walk.now = walk.now.max(walk.machine.verdict().probe_at.unwrap());
            let passed = Evidence::Probe(ProbeStatus::Healthy);
            walk.machine.observe(passed, walk.now);
        }
        assert_eq!(
            walk.machine.verdict().status,
            HealthStatus::Healthy,
            "seed {seed}"
        );
    }
}

#[test]
fn errors_that_are_not_the_nodes_fault_never_change_its_status() {
    for seed in 0..200 {
        let mut walk = Walk::new(seed, Trials::Probes);
        for _ in 0..100 {
            walk.step(&EVIDENCE);
            let before = walk.machine.verdict().status;
            walk.step(&EVIDENCE[4..8]);
            assert_eq!(walk.machine.verdict().status, before, "seed {seed}");
        }
    }
}

#[test]
fn the_largest_options_do_not_overflow() {
    let options = HealthOptions::default()
        .probe_interval(Duration::MAX)
        .cooldown(Duration::MAX)
        .max_cooldown(Duration::MAX);
    let mut walk = Walk::new(1, Trials::Probes);
    walk.machine = Machine::new(options, Trials::Probes, walk.now, 1);
    for _ in 0..2000 {
        walk.step(&EVIDENCE);
    }
    assert_eq!(walk.machine.verdict().status, HealthStatus::Unhealthy);
}
