//! Prints the tables of `docs/performance.md`. The first argument keeps the rows whose title contains
//! it, further ones name the contenders to keep, and `ROUNDS` sets how often each contender runs.

mod allocations;
mod contenders;
mod far;
mod pool;
mod postgres;
mod table;

#[global_allocator]
static ALLOCATOR: allocations::Counting = allocations::Counting;

fn main() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    pool::run(&runtime);
    postgres::run(&runtime);
}
