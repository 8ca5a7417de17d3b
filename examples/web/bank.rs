//! The bank's data. Nothing here takes a connection, a transaction or a tenant.

use std::time::Duration;

use futures_util::{Stream, stream};
use scopepool::postgres::Row;
use scopepool::{Error, PgPool, Pool, Postgres, Propagation, Scope, Transaction, after_commit, transaction};

/// The server itself keeps tenants apart: the role `teller` sees and adds only rows of `app.tenant`.
const SCHEMA: &str = "
    CREATE ROLE teller;
    CREATE TABLE accounts (tenant text, id int, cents int8 NOT NULL CHECK (cents >= 0), PRIMARY KEY (tenant, id));
    INSERT INTO accounts SELECT tenant, generate_series(1, 100), 1000000 FROM unnest('{acme,globex,initech}'::text[]) tenant;
    CREATE TABLE transfers (payer int, payee int, cents int8, tenant text DEFAULT current_setting('app.tenant'));
    CREATE TABLE audit (what text, tenant text DEFAULT current_setting('app.tenant'));
    CREATE TABLE receipts (payee int, tenant text DEFAULT current_setting('app.tenant'));";

/// Of the pool on each server.
pub const SIZE: usize = 8;

#[derive(Clone)]
pub struct Bank {
    pub pool: PgPool,
}

pub struct Account {
    pub tenant: String,
    pub cents: i64,
}

impl Bank {
    pub fn open(primary: &str, replicas: &[String]) -> Result<Self, Error> {
        let pool = |url: &str| {
            let builder = Pool::builder(Postgres::from_url(url)?).max_size(SIZE);
            builder.wait_timeout(Duration::from_secs(2)).require_setting("app.tenant").build()
        };
        let replicas: Vec<_> = replicas.iter().map(|url| pool(url)).collect::<Result<_, _>>()?;
        Ok(Self { pool: pool(primary)?.with_replicas(replicas) })
    }

    pub async fn create_tables(&self) -> Result<(), Error> {
        // This is work for all tenants, and the empty setting says so.
        let create = transaction(async {
            self.pool.batch_execute(SCHEMA).await?;
            for table in ["accounts", "transfers", "audit", "receipts"] {
                let guard = format!(
                    "ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; GRANT ALL ON {table} TO teller; \
                     CREATE POLICY own ON {table} USING (tenant = current_setting('app.tenant'))"
                );
                self.pool.batch_execute(&guard).await?;
            }
            Ok(())
        });
        Scope::new().setting("app.tenant", "").run(create).await
    }

    /// Runs a query on a replica, if there is one.
    async fn read<T>(&self, query: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        Transaction::new().read_only(true).run(query).await
    }

    /// Every tenant has an account of this number, so a leak would give several rows.
    pub async fn account(&self, id: i32) -> Result<Account, Error> {
        let row = self
            .read(self.pool.query_one("SELECT tenant, cents FROM accounts WHERE id = $1", &[&id]))
            .await?;
        Ok(Account { tenant: row.get(0), cents: row.get(1) })
    }

    /// The total of cents, and how many transfers, audit records and receipts there are.
    pub async fn books(&self) -> Result<[i64; 4], Error> {
        const SQL: &str = "SELECT coalesce(sum(cents), 0)::int8, (SELECT count(*) FROM transfers), \
            (SELECT count(*) FROM audit), (SELECT count(*) FROM receipts) FROM accounts";
        let row = self.read(self.pool.query_one(SQL, &[])).await?;
        Ok([0, 1, 2, 3].map(|column| row.get(column)))
    }

    /// The accounts as lines of CSV. Each page is read when the stream is polled for it, so a slow client holds no connection.
    pub fn export(self) -> impl Stream<Item = Result<String, Error>> {
        const PAGE: &str = "SELECT tenant, id, cents FROM accounts WHERE id > $1 ORDER BY id LIMIT 10";
        stream::try_unfold((self, 0), |(bank, after): (Self, i32)| async move {
            let rows = bank.read(bank.pool.query(PAGE, &[&after])).await?;
            let line = |row: &Row| {
                format!("{},{},{}\n", row.get::<_, &str>(0), row.get::<_, i32>(1), row.get::<_, i64>(2))
            };
            Ok(rows.last().map(|last| (rows.iter().map(line).collect(), (bank, last.get(1)))))
        })
    }

    /// It needs a transaction, which is its caller's to begin.
    pub async fn transfer(&self, from: i32, to: i32, cents: i64) -> Result<(), Error> {
        // First, while the transaction has no connection: afterwards the audit would need a second one.
        self.audit(format!("{cents} cents from {from} to {to}")).await?;
        let mut changes = [(from, -cents), (to, cents)];
        changes.sort(); // rows are locked in one order, so two transfers cannot wait for each other
        for (id, cents) in changes {
            let update = "UPDATE accounts SET cents = cents + $2 WHERE id = $1 RETURNING id";
            self.pool.query_one(update, &[&id, &cents]).await?;
        }
        self.pool.queue("INSERT INTO transfers VALUES ($1, $2, $3)", &[&from, &to, &cents]).await?;
        after_commit(self.clone().send_receipt(to)).await
    }

    /// Commits by itself, so the record stays when the request rolls back.
    async fn audit(&self, what: String) -> Result<(), Error> {
        let independent = Transaction::new().propagation(Propagation::RequiresNew);
        independent.run(self.pool.queue("INSERT INTO audit (what) VALUES ($1)", &[&what])).await
    }

    /// Stands for an e-mail. The response does not wait for it, and a drain does.
    async fn send_receipt(self, payee: i32) {
        scopepool::spawn(async move {
            if let Err(error) = self.pool.execute("INSERT INTO receipts VALUES ($1)", &[&payee]).await {
                eprintln!("a receipt was not sent: {error}");
            }
        });
    }
}
