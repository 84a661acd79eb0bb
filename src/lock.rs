//! Taking a lock whether or not a thread has panicked with it.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// For data that no code can leave half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
