//! Chooses, at run time, the vector instructions that a kernel runs with.

#[cfg(target_arch = "x86_64")]
use pulp::x86::V3;

pub use crate::{vectorized, widest};

/// Evaluates an expression with AVX2 and fused multiply-add, if this processor has them. Only what
/// is inlined into it gains. `vectorized!(|registers| ...)` also names the [`Registers`].
#[macro_export]
macro_rules! vectorized {
    (|$registers:pat_param| $body:expr) => {
        $crate::simd::dispatch::<false, _>(
            #[inline(always)]
            |$registers| $body,
        )
    };
    ($body:expr) => {
        $crate::vectorized!(|_| $body)
    };
}

/// As [`vectorized`], but with AVX-512 too. That compiles a kernel once more, and most have rows
/// too short to gain from it.
#[macro_export]
macro_rules! widest {
    (|$registers:pat_param| $body:expr) => {
        $crate::simd::dispatch::<true, _>(
            #[inline(always)]
            |$registers| $body,
        )
    };
}

/// The vector registers that a kernel is being compiled for.
#[derive(Clone, Copy)]
pub struct Registers {
    #[cfg(target_arch = "x86_64")]
    avx2: Option<V3>,
    /// Whether they hold 512 bits.
    pub widest: bool,
}

impl Registers {
    /// Those that every processor has.
    pub const PORTABLE: Self = Self {
        #[cfg(target_arch = "x86_64")]
        avx2: None,
        widest: false,
    };

    /// a b + c. Without the instruction, `mul_add` would call a library.
    #[inline(always)]
    pub fn mul_add(self, a: f32, b: f32, c: f32) -> f32 {
        #[cfg(target_arch = "x86_64")]
        let fused = self.avx2.is_some();
        #[cfg(not(target_arch = "x86_64"))]
        let fused = cfg!(target_arch = "aarch64");
        if fused { a.mul_add(b, c) } else { a * b + c }
    }

    /// sum + a b, lane by lane. The compiler does not find this instruction by itself in loops
    /// that keep many sums.
    #[inline(always)]
    pub fn plus(self, sum: [f64; 4], a: [f64; 4], b: [f64; 4]) -> [f64; 4] {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = self.avx2 {
            return pulp::cast!(avx2.mul_add_f64x4(
                pulp::cast!(a),
                pulp::cast!(b),
                pulp::cast!(sum)
            ));
        }
        std::array::from_fn(|lane| sum[lane] + a[lane] * b[lane])
    }
}

/// The bound makes the closure a plain `FnOnce`. Any other kind is called through a shim that is
/// not inlined, and so is compiled without the vector instructions.
#[inline(always)]
pub fn dispatch<const AVX512: bool, R>(body: impl FnOnce(Registers) -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = V3::try_new() {
        #[target_feature(enable = "avx512f")]
        fn avx512<R>(avx2: V3, body: impl FnOnce(Registers) -> R) -> R {
            body(Registers { avx2: Some(avx2), widest: true })
        }
        if AVX512 && is_x86_feature_detected!("avx512f") {
            // SAFETY: the processor has the instructions that it is compiled with.
            return unsafe { avx512(avx2, body) };
        }
        return avx2.vectorize(
            #[inline(always)]
            move || body(Registers { avx2: Some(avx2), widest: false }),
        );
    }
    body(Registers::PORTABLE)
}

/// Runs a kernel that is written in pulp's vectors, whose width is the processor's.
#[inline(always)]
pub(crate) fn run<K: pulp::WithSimd>(kernel: K) -> K::Output {
    pulp::Arch::new().dispatch(kernel)
}

/// Starts to bring a value into the cache.
#[inline(always)]
pub fn prefetch<T>(value: *const T) {
    let start = value.cast::<i8>();
    for line in (0..size_of::<T>().div_ceil(64)).map(|line| start.wrapping_add(64 * line)) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch is only a hint, and faults on no address.
        unsafe {
            std::arch::x86_64::_mm_prefetch(line, std::arch::x86_64::_MM_HINT_T0);
        }
        let _ = line;
    }
}
