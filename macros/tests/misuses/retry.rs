use scopepool::{Error, transactional};

struct Ticket;

#[transactional(retry = 3)]
async fn uses_up(ticket: Ticket) -> Result<Ticket, Error> {
    Ok(ticket)
}

#[transactional(retry = 3)]
async fn changes(seen: &mut Vec<u8>) -> Result<(), Error> {
    Ok(seen.push(1))
}

impl Ticket {
    #[transactional(retry = 3)]
    async fn stamp(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

fn main() {}
