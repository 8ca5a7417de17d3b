use scopepool::{Error, transactional};

#[transactional]
fn not_async() -> Result<(), Error> {
    Ok(())
}

#[transactional]
async fn without_a_result() {}

#[transactional]
struct NotAFunction;

trait Store {
    #[transactional]
    async fn without_a_body(&self) -> Result<(), Error>;
}

fn main() {}
