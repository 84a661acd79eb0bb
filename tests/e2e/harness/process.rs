//! Running the binary.

use std::io::{Read, Seek};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

pub use rustix::process::Signal;
use tempfile::NamedTempFile;

use super::wait_for;

pub const BINARY: &str = env!("CARGO_BIN_EXE_diagate");

/// `words` are split at spaces.
pub fn diagate(folder: &Path, words: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.current_dir(folder).args(words.split_whitespace());
    command
}

/// Killed when dropped. What it printed is shown if the test fails.
pub struct Process {
    child: Child,
    outputs: [NamedTempFile; 2],
}

impl Process {
    pub fn start(command: &mut Command) -> Process {
        let outputs = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let [stdout, stderr] = outputs.each_ref().map(|file| file.reopen().unwrap());
        Process { child: command.stdin(Stdio::null()).stdout(stdout).stderr(stderr).spawn().unwrap(), outputs }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn stdout(&self) -> String {
        contents(&self.outputs[0])
    }

    pub fn stderr(&self) -> String {
        contents(&self.outputs[1])
    }

    /// The first line of standard error that holds `text`, once there is one.
    #[track_caller]
    pub fn logged(&self, text: &str) -> String {
        let is_it = |line: &&str| line.contains(text) && line.ends_with('\n');
        wait_for(&format!("{text:?} in the log"), || self.stderr().split_inclusive('\n').find(is_it).map(String::from))
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for("the process to end", || self.exited()).code()
    }

    /// Its standard output, once it has ended with 0.
    #[track_caller]
    pub fn success(mut self) -> String {
        assert_eq!(self.exit_code(), Some(0));
        self.stdout()
    }

    /// Its standard error, once it has ended with 1.
    #[track_caller]
    pub fn failure(mut self) -> String {
        assert_eq!(self.exit_code(), Some(1));
        self.stderr()
    }
}

fn contents(file: &NamedTempFile) -> String {
    let (mut file, mut bytes) = (file.as_file(), Vec::new());
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    String::from_utf8_lossy(&bytes).into()
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
        if std::thread::panicking() {
            eprintln!("--- process {}\n{:.6000}{:.6000}", self.id(), self.stdout(), self.stderr());
        }
    }
}
