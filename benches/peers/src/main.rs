//! Prints the tables of `docs/performance.md`. The first argument keeps the rows whose title contains
//! it, further ones name the contenders to keep, and `ROUNDS` sets how often each contender runs.
//! A run of all the rows also draws `docs/throughput.svg`.

mod adapters;
mod allocations;
mod chart;
mod contenders;
mod far;
mod loans;
mod overload;
mod pool;
mod postgres;
mod rate;
mod shapes;
mod table;
mod work;

#[global_allocator]
static ALLOCATOR: allocations::Counting = allocations::Counting;

fn main() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    pool::run(&runtime);
    let server = std::cell::LazyCell::<_>::new(postgres::server);
    let other_work = [shapes::run(&runtime, &server), adapters::run(&runtime, &server)].concat();
    let small_statements = postgres::run(&runtime, &server);
    overload::run(&runtime, &server);
    drop(server);
    loans::run(&runtime);
    if std::env::args().len() == 1 {
        chart::save(&small_statements, &other_work);
    }
}
