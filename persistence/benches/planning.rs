//! How planning scales: 1,000,000 operations against 100,000, with no database.
//!
//! `cargo bench -p envelope-orm --features _planning-benchmark --bench planning`

use std::time::Instant;

use envelope_orm::__private::Scenario;

const ROUNDS: usize = 15;

type Build = fn(usize) -> Scenario;

fn main() {
    let shapes: [(&str, Build); 4] = [
        ("wide graph", Scenario::wide),
        ("single chain", Scenario::chain),
        ("many small cycles", Scenario::small_cycles),
        ("updates beside deletes", Scenario::updates_beside_deletes),
    ];
    println!("| Shape | 100,000 | 1,000,000 | Ratio |\n|---|---|---|---|");
    for (name, build) in shapes {
        let scenarios = [build(100_000), build(1_000_000)];
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (scenario, times) in scenarios.iter().zip(&mut times) {
                let start = Instant::now();
                assert!(scenario.batches().is_some(), "{name} was not planned");
                times.push(start.elapsed());
            }
        }
        let [small, large] = times.map(|mut times| {
            times.sort_unstable();
            times[ROUNDS / 2].as_secs_f64() * 1000.0
        });
        println!("| {name} | {small:.1} ms | {large:.1} ms | {:.1} |", large / small);
    }
}
