//! Prints the tables of `docs/performance.md`. The first argument keeps the rows whose title contains
//! it, further ones name the contenders to keep, and `ROUNDS` sets how often each contender runs.
//! A run of all the rows against PostgreSQL also draws `docs/throughput.svg`.

mod allocations;
mod chart;
mod contenders;
mod far;
mod loans;
mod pool;
mod postgres;
mod rate;
mod table;
mod work;

#[global_allocator]
static ALLOCATOR: allocations::Counting = allocations::Counting;

fn main() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    pool::run(&runtime);
    postgres::run(&runtime);
    loans::run(&runtime);
}
