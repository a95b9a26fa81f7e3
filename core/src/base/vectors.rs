//! The vector instructions that this CPU has, and plain loops compiled for each width of vector.
//!
//! Running an instruction that the CPU lacks is undefined behaviour. So each set of instructions
//! has a type whose values come only from detecting that set, and code that needs the set asks for
//! such a value.

/// Runs `work` with the widest vectors that this CPU has. Only code that is inlined gains, so
/// `work` and what it calls should be `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = Avx2::detect() {
        return match Avx512::detect() {
            Some(avx512) => avx512.run(work),
            None => avx2.run(work),
        };
    }
    work()
}

/// Defines the proof of some CPU features. One list serves to detect them and to enable them.
macro_rules! proof_of_features {
    ($name:ident, $($feature:tt),+) => {
        #[doc = concat!("Proof that this CPU has these features:", $(" `", $feature, "`"),+, ".")]
        #[cfg(target_arch = "x86_64")]
        #[derive(Clone, Copy)]
        pub(crate) struct $name(());

        #[cfg(target_arch = "x86_64")]
        impl $name {
            #[inline(always)]
            pub fn detect() -> Option<Self> {
                ($(is_x86_feature_detected!($feature))&&+).then_some(Self(()))
            }

            /// Runs `work`, letting the compiler use the features in the loops inlined into it.
            #[inline(always)]
            pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
                $(#[target_feature(enable = $feature)])+
                fn enabled<R>(work: impl FnOnce() -> R) -> R {
                    work()
                }
                // SAFETY: only `detect` makes a `self`, and it found each of these features.
                unsafe { enabled(work) }
            }
        }
    };
}

proof_of_features!(Avx2, "avx2", "fma", "bmi2", "popcnt");
proof_of_features!(Avx512, "avx512f", "avx512bw", "avx512dq", "avx512vl", "bmi2", "popcnt");
