//! Plain loops, compiled for each width of vector and chosen at run time.

/// Runs `work` with the widest vectors that this CPU has. Only code that is inlined gains, so
/// `work` and what it calls should be `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512f,avx512dq,avx512vl,bmi2")]
        fn avx512<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        #[target_feature(enable = "avx2,bmi2")]
        fn avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2") {
            if is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512vl")
            {
                // SAFETY: the CPU has every feature that the function enables.
                return unsafe { avx512(work) };
            }
            // SAFETY: the CPU has both features that the function enables.
            return unsafe { avx2(work) };
        }
    }
    work()
}
