//! The PostgreSQL extension. `docs/architecture.md` shows where each thing lives.

mod aggregate;
mod diagnostics;
mod executor;
mod figures;
mod pg;
mod planner;
mod rows;
mod scan;
mod settings;
mod storage;

pgrx::pg_module_magic!();

/// Runs when a backend loads the library.
#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    // Errors and cancels travel as panics. pgrx's hook would take a backtrace of each if the
    // server's environment has RUST_BACKTRACE, which is slow and needs memory.
    std::panic::set_hook(Box::new(|_| {}));
    let install = || {
        pg::reserve_memory();
        settings::define();
        pg::temp_file::install_hook();
        executor::install_hooks();
        scan::register();
        planner::install_hooks();
    };
    // SAFETY: PostgreSQL calls this frame, which holds nothing to drop.
    unsafe { pg::guard(install) };
}
