//! Stops a build that lacks libsctp with advice, rather than with a linker error at its very end.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed=LIBRARY_PATH");
    if env::var_os("CARGO_FEATURE_SCTP").is_some() && lacks_libsctp() {
        println!(
            "cargo::error=SCTP needs libsctp: install libsctp-dev (Debian, Ubuntu) or lksctp-tools-devel (Red Hat), \
             or build without SCTP by adding --no-default-features"
        );
    }
}

/// True only if this build's own compiler and flags can link a program, but not with the library.
fn lacks_libsctp() -> bool {
    !can_link(&["-l", "sctp"]) && can_link(&[])
}

fn can_link(libraries: &[&str]) -> bool {
    let variable = |name| env::var(name).unwrap_or_default();
    let directory = PathBuf::from(variable("OUT_DIR"));
    let source = directory.join("probe.rs");
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.arg(&source).arg("--out-dir").arg(&directory).args(["--target", &variable("TARGET")]).args(libraries);
    rustc.args(variable("CARGO_ENCODED_RUSTFLAGS").split('\x1f').filter(|flag| !flag.is_empty()));
    if let Ok(linker) = env::var("RUSTC_LINKER") {
        rustc.arg(format!("-Clinker={linker}"));
    }
    fs::write(&source, "fn main() {}").is_ok() && rustc.output().is_ok_and(|output| output.status.success())
}
