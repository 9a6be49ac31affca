//! Keeps the memory that a large analysis holds close to what it uses.

/// Hands freed pages back to the system. glibc keeps them for small requests, which leaves the
/// next phase's few large arrays to come on top. That matters only beside an ensemble of many
/// `values`.
pub fn release_freed(values: usize) {
    if values > 1 << 23 {
        trim();
    }
}

fn trim() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: this is glibc's signature, and the function is safe on any thread.
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
