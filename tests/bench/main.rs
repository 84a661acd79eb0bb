//! `diagate bench` and `diagate hss` as processes: their options, exit status and files.

#[path = "../e2e/harness/mod.rs"]
pub mod harness;

use serde_json::Value;
use tempfile::TempDir;

use harness::{Process, diagate, hss, wait_for};

struct Site {
    folder: TempDir,
    address: String,
    _hss: Process,
}

impl Site {
    fn new(hss_options: &str) -> Site {
        let hss = hss("hss1", &"tcp://127.0.0.1:0", hss_options);
        let address = wait_for("its port", || Some(hss.stdout().strip_suffix('\n')?.rsplit_once(' ')?.1.to_string()));
        Site { folder: TempDir::new().unwrap(), address, _hss: hss }
    }

    fn bench(&self, options: &str) -> Process {
        let words = format!("bench --connect {} --quiet --no-spin {options}", self.address);
        Process::start(&mut diagate(self.folder.path(), &words))
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap()
    }
}

const EIGHT: &str = "--workload registration --rate 400 --count 8";

#[test]
fn a_run_in_which_nothing_succeeds_says_so_and_fails_unless_that_is_allowed() {
    let site = Site::new("--unknown-users 100");
    let mut bench = site.bench(&format!("{EIGHT} --html report.html"));
    assert_eq!(bench.exit_code(), Some(1));
    for told in [bench.stdout(), site.read("report.html"), site.bench(&format!("{EIGHT} --json")).failure()] {
        assert!(told.contains("Nothing succeeded") && told.contains("5001 (user unknown), for 8 UARs"), "{told}");
    }
    let report: Value =
        serde_json::from_str(&site.bench(&format!("{EIGHT} --json --min-success 0")).success()).unwrap();
    assert_eq!(report["commonest_failure"]["result"], "experimental_5001");

    let mut search = site.bench("--find-rate --warmup 0s --duration 1s --html search.html");
    assert_eq!(search.exit_code(), Some(1));
    for told in [search.stdout(), site.read("search.html")] {
        assert!(told.contains("No rate passed") && told.contains("user unknown"), "{told}");
    }
}

#[test]
fn a_run_that_cannot_connect_leaves_no_empty_report_and_keeps_the_last() {
    let (folder, address) = (TempDir::new().unwrap(), harness::Port::reserve());
    std::fs::write(folder.path().join("last.html"), "the last report").unwrap();
    for name in ["new.html", "last.html"] {
        let words = format!("bench --connect {address} --count 1 --html {name}");
        assert!(Process::start(&mut diagate(folder.path(), &words)).failure().contains("could connect"));
    }
    assert!(!folder.path().join("new.html").exists());
    assert_eq!(std::fs::read_to_string(folder.path().join("last.html")).unwrap(), "the last report");
}

#[test]
fn refusals_fail_a_run_only_below_the_share_that_must_succeed() {
    let (site, run) = (Site::new("--unknown-users 50"), "--count 400 --seed 1");
    site.bench(run).success();
    site.bench(&format!("{run} --min-success 30")).success();
    assert!(site.bench(&format!("{run} --min-success 70")).failure().contains("and 70% must"));
}

#[test]
fn users_come_from_an_imsi_range_or_a_table() {
    let site = Site::new("");
    site.bench("--imsi 001010000000009..001010000000010 --domain d.example --write-subscribers narrow.csv").success();
    let rows = "001010000000010@d.example,east,\nsip:001010000000010@d.example,east,\n";
    assert!(site.read("narrow.csv").ends_with(rows) && site.read("narrow.csv").lines().count() == 5);

    std::fs::write(site.folder.path().join("wide.csv"), "imsi,msisdn\n001010000000001,4930123\n").unwrap();
    for users in ["--imsi 001010000000001 --users 5", "--subscribers narrow.csv", "--subscribers wide.csv"] {
        let told = site.bench(&format!("{EIGHT} {users} --burst 4 --radio 5ms")).success();
        assert!(told.contains("8 of 8 procedures completed"), "{told}");
    }
}

#[test]
fn a_bad_option_is_refused_with_its_cause() {
    let site = Site::new("");
    std::fs::write(site.folder.path().join("ranges.csv"), "identity,target\nimsi:26201*,east\n").unwrap();
    for (options, cause) in [
        ("--imsi 00101x", "6 to 15 digits"),
        ("--imsi 001010..0010100", "6 digits and the last has 7"),
        ("--imsi 001019..001011", "below the first"),
        ("--imsi 001010..001019 --users 5", "not with a range"),
        ("--imsi 999999 --users 2", "longer IMSI"),
        ("--subscribers absent.csv", "absent.csv"),
        ("--subscribers ranges.csv", "names no single user"),
        ("--radio 1s", "--workload registration"),
        ("--burst 5", "--rate"),
        ("--find-rate --duration 0s", "at least 1s"),
        ("--html absent/report.html", "cannot write absent/report.html"),
    ] {
        let mut bench = site.bench(options);
        assert!(bench.exit_code() != Some(0) && bench.stderr().contains(cause), "{options}");
    }
    let complaint = hss("hss1", &"tcp://127.0.0.1:0", "--aka-key 465b5ce8b199").failure();
    assert!(complaint.contains("--aka-key must be 32 hex digits") && !complaint.contains("465b"), "{complaint}");
    let complaint = hss("hss1", &"tcp://127.0.0.1:0", "--stage lir=10ms --capacity 100 --capacity-at 1s=50").failure();
    assert!(complaint.contains("a UAR, MAR or SAR has a cost"), "{complaint}");
}
