//! What the process takes from the machine, as Linux tells it in /proc (proc(5)).

use std::fs;

/// USER_HZ, which is part of the kernel's ABI.
const TICKS_PER_SECOND: f64 = 100.0;

pub fn cpu_seconds() -> Option<f64> {
    cpu_ticks(&fs::read_to_string("/proc/self/stat").ok()?).map(|ticks| ticks as f64 / TICKS_PER_SECOND)
}

pub fn resident_bytes() -> Option<u64> {
    number_after("/proc/self/status", "VmRSS:").map(|kib| kib << 10)
}

pub fn open_descriptors() -> Option<u64> {
    Some(fs::read_dir("/proc/self/fd").ok()?.count() as u64)
}

pub fn max_descriptors() -> Option<u64> {
    number_after("/proc/self/limits", "Max open files")
}

/// utime and stime are fields 14 and 15. Field 2, the program's name, may hold anything.
fn cpu_ticks(stat: &str) -> Option<u64> {
    let (_, from_third) = stat.rsplit_once(')')?;
    from_third.split_whitespace().skip(11).take(2).map(|ticks| ticks.parse::<u64>().ok()).sum()
}

fn number_after(file: &str, prefix: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(prefix))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn cpu_time_is_found_whatever_the_program_is_called() {
        assert_eq!(super::cpu_ticks("7 (a) b (c) S 1 7 7 0 -1 4194304 90 0 0 0 250 31 5 6 20 0 3"), Some(281));
    }
}
