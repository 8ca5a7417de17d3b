use scopepool::{Error, transactional};

#[transactional(readonly)]
async fn unknown() -> Result<(), Error> {
    Ok(())
}

#[transactional(retry = 1, retry = 2)]
async fn twice() -> Result<(), Error> {
    Ok(())
}

#[transactional(retry)]
async fn without_a_value() -> Result<(), Error> {
    Ok(())
}

#[transactional(propagation = requires_new)]
async fn misspelt() -> Result<(), Error> {
    Ok(())
}

#[transactional(timeout = 5)]
async fn without_a_unit() -> Result<(), Error> {
    Ok(())
}

#[transactional(timeout = "5 fortnights")]
async fn with_an_unknown_unit() -> Result<(), Error> {
    Ok(())
}

#[transactional(setting = "app.tenant")]
async fn half_a_setting() -> Result<(), Error> {
    Ok(())
}

fn main() {}
