//! What a kernel may ask of the processor, while one binary still runs on all of them.

/// Runs `work` compiled for AVX2 where the processor has it.
///
/// Only code that is inlined into `work` is affected: mark a closure of some size `#[inline(always)]`.
#[inline(always)]
pub fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi2,popcnt")]
        fn wide<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        if std::is_x86_feature_detected!("avx2") && std::is_x86_feature_detected!("bmi2") {
            // SAFETY: the processor has just been seen to have AVX2 and BMI2, and all that do have POPCNT.
            return unsafe { wide(work) };
        }
    }
    work()
}

/// Starts to bring a value into the cache.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that a program can observe, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(std::ptr::from_ref(value).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// The least and the greatest of some numbers, none of which is NaN.
pub fn extremes<T: Copy + PartialOrd>(values: &[T]) -> Option<(T, T)> {
    let first = *values.first()?;
    Some(with_avx2(
        #[inline(always)]
        move || {
            let (mut low, mut high) = (first, first);
            for &value in values {
                (low, high) = (if value < low { value } else { low }, if value > high { value } else { high });
            }
            (low, high)
        },
    ))
}
