//! A timer that the kernel keeps, polled with the sockets. Tokio's rounds up to a millisecond, which is many round
//! trips, and is set and cancelled anew at every wait for a socket.

use std::io;
use std::os::fd::OwnedFd;
use std::task::Context;

use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::time::Time;

pub struct Timer {
    file: AsyncFd<OwnedFd>,
    armed: Time,
}

impl Timer {
    pub fn new() -> io::Result<Timer> {
        let file =
            rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        #[allow(unsafe_code)]
        // SAFETY: an `OwnedFd` keeps one descriptor open for as long as the `AsyncFd` owns it.
        let file = unsafe { AsyncFd::register_with_interest(file, Interest::READABLE) }?;
        Ok(Timer { file, armed: Time::NEVER })
    }

    /// With [`Timer::handle_woken`], it spares an owner with a waker of the timer's own a poll in every turn.
    #[inline]
    pub fn is_set_for(&self, at: Time) -> bool {
        self.armed <= at
    }

    pub fn handle_woken(&mut self) {
        self.armed = Time::NEVER;
    }

    /// Wakes the task at `at`, or before: a timer that is already set for earlier is left so, to save the system call.
    pub fn wake_by(&mut self, context: &mut Context, at: Time, now: Time) -> io::Result<()> {
        // Setting the timer resets its count, so it is never read.
        while let std::task::Poll::Ready(ready) = self.file.poll_read_ready(context) {
            ready?.clear_ready();
            self.armed = Time::NEVER;
        }
        if at < self.armed {
            // Zero would turn it off.
            let nanos = at.nanos_since(now).max(1);
            let it_value = Timespec { tv_sec: (nanos / 1_000_000_000) as _, tv_nsec: (nanos % 1_000_000_000) as _ };
            let setting = Itimerspec { it_interval: Timespec::default(), it_value };
            rustix::time::timerfd_settime(self.file.get_ref(), TimerfdTimerFlags::empty(), &setting)?;
            self.armed = at;
        }
        Ok(())
    }
}
