//! Keeps the memory that a large analysis holds close to what it uses, and quick to reach.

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

/// Asks for huge pages under an array that is yet to be written. A product that strides through
/// hundreds of megabytes otherwise spends much of its time on translating addresses.
pub fn prefer_huge_pages<T>(array: &mut [T]) {
    #[cfg(target_os = "linux")]
    {
        use std::ffi::{c_int, c_void};
        const HUGE_PAGE: usize = 1 << 21;
        const MADV_HUGEPAGE: c_int = 14;
        unsafe extern "C" {
            fn madvise(start: *mut c_void, length: usize, advice: c_int) -> c_int;
        }
        let skipped = array.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        let length = size_of_val(array).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
        if length > 0 {
            // SAFETY: the range lies within the array, and this advice changes no byte of it.
            unsafe { madvise(array.as_mut_ptr().byte_add(skipped).cast(), length, MADV_HUGEPAGE) };
        }
    }
    let _ = array;
}

/// Gives scratch space this length, with defaults for what it lacks.
pub fn resize<T: Clone + Default>(scratch: &mut Vec<T>, length: usize) {
    scratch.reserve_exact(length.saturating_sub(scratch.len()));
    prefer_huge_pages(scratch.spare_capacity_mut());
    scratch.resize(length, T::default());
}
