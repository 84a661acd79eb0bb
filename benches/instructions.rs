//! The instructions that the core takes for a transaction, counted by valgrind. Unlike a time, that is the same in
//! every run. It fails if a case takes over 5% more than its figure here.

mod cases;

use std::hint::black_box;
use std::process::{Command, ExitCode};

use cases::BATCH;

/// On x86-64. Lower a figure when the code gets faster, and say why if you raise one.
const CASES: [(&str, f64); 4] = [("relayed", 4312.0), ("crossing", 4979.0), ("edited", 6204.0), ("refused", 2177.0)];
const TOLERANCE: f64 = 1.05;
/// The first of two runs has so many batches, and the second twice as many. Their difference leaves the start out.
const BATCHES: usize = 512;

fn main() -> ExitCode {
    if let [_, case, batches] = &std::env::args().collect::<Vec<_>>()[..] {
        run(case, batches.parse().expect("a number of batches"));
        return ExitCode::SUCCESS;
    }
    let mut outcome = ExitCode::SUCCESS;
    for (case, committed) in CASES {
        let each = (count(case, 2 * BATCHES) - count(case, BATCHES)) / (BATCHES as f64 * f64::from(BATCH));
        let is_over = each > committed * TOLERANCE;
        println!("{case:<9}{each:>6.0} instructions, against {committed}{}", if is_over { ": TOO MANY" } else { "" });
        if is_over {
            outcome = ExitCode::FAILURE;
        }
    }
    outcome
}

fn count(case: &str, batches: usize) -> f64 {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"]);
    let output = valgrind.arg(std::env::current_exe().unwrap()).args([case, &batches.to_string()]).output();
    let output = output.expect("valgrind is installed");
    let log = String::from_utf8_lossy(&output.stderr);
    let total = log.lines().find_map(|line| line.split_once("refs:")?.1.trim().replace(',', "").parse().ok());
    total.filter(|_| output.status.success()).unwrap_or_else(|| panic!("valgrind gave no count:\n{log}"))
}

fn run(case: &str, count: usize) {
    let (mut rig, batches) = cases::prepare(case);
    for batch in batches.iter().cycle().take(count) {
        assert!(!black_box(rig.exchange(batch)).is_empty());
    }
}
