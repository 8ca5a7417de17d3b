//! Killing the application, or crashing either server, at every step of a two-phase commit.
//!
//! A step is a request or a reply that passes a relay between the body's end and the commit's.

use std::collections::HashSet;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use harness::{Direction, Fault, PASSWORD, Relay, Server, run};
use scopepool::{Coordinator, ErrorKind, transaction};

use crate::support::{eventually, insert, pool_at, rerun, secs};

const TEST: &str = "crashes::both_sides_agree_whatever_dies_at_whatever_step";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Application,
    Server(usize),
}

/// In a process of its own: recovers, or with an id, writes it on both sides and says what happened.
async fn child(ports: &str, id: Option<i32>) {
    let url = |port| format!("postgres://postgres:{PASSWORD}@127.0.0.1:{port}/postgres?sslmode=disable");
    let pools: Vec<_> = ports.split(',').map(|port| pool_at(&url(port), 1)).collect();
    let builder = Coordinator::builder("bank")
        .pool("eu", &pools[0])
        .pool("us", &pools[1])
        .recovery_interval(secs(3600));
    let coordinator = builder.start().await.unwrap();
    let Some(id) = id else {
        return eventually(async || {
            coordinator.recover().await.is_ok() && coordinator.unfinished().await.unwrap().is_empty()
        })
        .await;
    };
    let result = transaction(async { insert(&pools[0], id).await.and(insert(&pools[1], id).await) }).await;
    println!("<{:?}>", result.map_err(|error| error.kind()));
    // Before its own recovery can help.
    std::process::exit(0);
}

#[derive(Default)]
struct Progress {
    /// The links that carry the transaction, by side.
    branches: HashSet<(usize, usize)>,
    steps: usize,
    child: u32,
}

#[tokio::test]
async fn both_sides_agree_whatever_dies_at_whatever_step() {
    if let Ok(ports) = std::env::var("CRASH_PORTS") {
        return child(&ports, std::env::var("CRASH_ID").ok().map(|id| id.parse().unwrap())).await;
    }
    let servers = Arc::new([(); 2].map(|()| Server::start(&["shared_buffers = 2MB"])));
    let mut relays = Vec::new();
    for server in servers.iter() {
        server.sql("CREATE TABLE t (id int PRIMARY KEY)");
        relays.push(Relay::to(("127.0.0.1".into(), server.port())).await);
    }
    let mut id = 0;
    for victim in [Victim::Application, Victim::Server(0), Victim::Server(1)] {
        let (mut outcomes, mut left_prepared) = (Vec::new(), 0);
        for fatal_step in 1.. {
            id += 1;
            let progress = Arc::new(Mutex::new(Progress::default()));
            for (side, relay) in relays.iter().enumerate() {
                let (progress, servers) = (progress.clone(), servers.clone());
                relay.intercept(move |message| {
                    let mut progress = progress.lock().unwrap();
                    if message.asks("pg_current_xact_id_if_assigned") {
                        progress.branches.insert((side, message.link));
                    }
                    let is_step = matches!(
                        (message.direction, message.tag),
                        (Direction::ToServer, b'Q' | b'S') | (Direction::ToClient, b'C')
                    );
                    let is_step = is_step && progress.branches.contains(&(side, message.link));
                    progress.steps += usize::from(is_step);
                    if !is_step || progress.steps != fatal_step {
                        return None;
                    }
                    match victim {
                        Victim::Application => drop(run(
                            Command::new("sh").args(["-c", &format!("kill -KILL {}", progress.child)])
                        )),
                        Victim::Server(crashed) => servers[crashed].crash(),
                    }
                    [Victim::Application, Victim::Server(side)].contains(&victim).then_some(Fault::Cut)
                });
            }
            let mut writer = rerun(TEST);
            writer
                .env("CRASH_PORTS", format!("{},{}", relays[0].port(), relays[1].port()))
                .env("CRASH_ID", id.to_string());
            let writer = writer.stdout(Stdio::piped()).spawn().unwrap();
            progress.lock().unwrap().child = writer.id();
            let output = tokio::task::spawn_blocking(|| writer.wait_with_output()).await.unwrap().unwrap();
            let said = String::from_utf8(output.stdout).unwrap();
            eventually(async || relays.iter().all(|relay| relay.open_links() == 0)).await;
            let struck = progress.lock().unwrap().steps >= fatal_step;
            if let (Victim::Server(crashed), true) = (victim, struck) {
                servers[crashed].boot();
            }

            let both = |sql: &str| servers.each_ref().map(|server| server.sql(sql));
            // A request that got through may still be running for a client that is gone.
            eventually(async || {
                both("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'")
                    == ["1", "1"]
            })
            .await;
            left_prepared += usize::from(both("SELECT count(*) FROM pg_prepared_xacts") != ["0", "0"]);
            run(rerun(TEST).env("CRASH_PORTS", format!("{},{}", servers[0].port(), servers[1].port())));
            let rows = both(&format!("SELECT count(*) FROM t WHERE id = {id}"));
            let case = format!("{victim:?} at step {fatal_step} said {said:?} and left {rows:?}");
            assert_eq!(rows[0], rows[1], "{case}");
            assert_eq!(both("SELECT count(*) FROM pg_prepared_xacts"), ["0", "0"], "{case}");
            assert!(!said.contains("<Ok") || rows[0] == "1", "{case}");
            assert!(!said.contains(&format!("{:?}", ErrorKind::RolledBack)) || rows[0] == "0", "{case}");
            assert_eq!(said.contains('<'), victim != Victim::Application || !struck, "{case}");
            outcomes.push(rows[0] == "1");
            if !struck {
                break;
            }
        }
        assert!(
            outcomes.len() > 12 && outcomes.is_sorted() && !outcomes[0] && left_prepared >= 2,
            "{victim:?}: {outcomes:?}, {left_prepared}"
        );
    }
}
