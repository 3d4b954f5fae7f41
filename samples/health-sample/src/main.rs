//! Shows what becomes of a query when a shard fails.
//!
//! The program is in the library, because only a package with a library can turn on a feature of
//! its own for its tests.

fn main() -> std::process::ExitCode {
    health_sample::main()
}
