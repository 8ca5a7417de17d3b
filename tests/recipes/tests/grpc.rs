//! `TransactionLayer` in a tonic server, seen from tonic's client and from a gRPC-Web one.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use scopepool::tower::TransactionLayer;
use scopepool::{PgPool, Transaction};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::body::Body;
use tonic::codegen::http;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Code, Request, Response, Status};
use tonic_prost::ProstCodec;
use tower::{ServiceBuilder, service_fn};

const SCHEMA: &str =
    "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)";
const STORED: &str = "SELECT id FROM t ORDER BY id";

/// The message is a number. Its last digit chooses how the call ends.
async fn work(pool: PgPool, id: i32) -> Result<i32, Status> {
    pool.execute("INSERT INTO t VALUES ($1)", &[&id]).await.unwrap();
    match id % 10 {
        0 => {}
        1 => return Err(Status::failed_precondition("the handler's own words")),
        2 => pool.batch_execute("INSERT INTO late VALUES (1), (1)").await.unwrap(),
        _ => std::future::pending().await,
    }
    Ok(id)
}

async fn route(pool: PgPool, request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
    let mut grpc = tonic::server::Grpc::new(ProstCodec::<i32, i32>::default());
    let run = move |id| work(pool.clone(), id);
    Ok(match request.uri().path() {
        "/t/Unary" => {
            let unary = |request: Request<i32>| {
                futures_util::TryFutureExt::map_ok(run(request.into_inner()), Response::new)
            };
            grpc.unary(service_fn(unary), request).await
        }
        _ => {
            let streaming = |request: Request<tonic::Streaming<i32>>| {
                let run = run.clone();
                async move {
                    let ids: Vec<_> = request.into_inner().and_then(run).try_collect().await?;
                    Ok::<_, Status>(Response::new(stream::iter(ids).map(Ok)))
                }
            };
            grpc.streaming(service_fn(streaming), request).await
        }
    })
}

/// gRPC-Web is translated inside the transaction's layer, so that the layer meets its content type.
async fn serve(url: &str) -> SocketAddr {
    let pool = PgPool::connect(url).await.unwrap();
    let service = ServiceBuilder::new()
        .layer(TransactionLayer::new().options(Transaction::new().timeout(Duration::from_secs(3))))
        .layer(tonic_web::GrpcWebLayer::new())
        .service_fn(move |request| route(pool.clone(), request));
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = incoming.local_addr().unwrap();
    tokio::spawn(Server::builder().accept_http1(true).serve_with_incoming(service, incoming));
    address
}

async fn call(address: SocketAddr, ids: &[i32]) -> Result<Vec<i32>, Status> {
    let channel = Channel::from_shared(format!("http://{address}")).unwrap().connect().await.unwrap();
    let (mut client, codec) = (tonic::client::Grpc::new(channel), ProstCodec::<i32, i32>::default());
    client.ready().await.unwrap();
    if let [id] = ids {
        return Ok(vec![
            client.unary(Request::new(*id), "/t/Unary".parse().unwrap(), codec).await?.into_inner(),
        ]);
    }
    let requests = Request::new(stream::iter(ids.to_vec()));
    client.streaming(requests, "/t/Streaming".parse().unwrap(), codec).await?.into_inner().try_collect().await
}

#[tokio::test]
async fn a_failed_call_rolls_back_and_a_failed_commit_is_a_grpc_status() {
    let (database, outside) = crate::watched_database(SCHEMA).await;
    let address = serve(&database.url()).await;
    for ids in [&[10][..], &[20, 30]] {
        assert_eq!(call(address, ids).await.unwrap(), ids);
    }
    for (id, code, words) in [
        (41, Code::FailedPrecondition, "the handler's own words"),
        (42, Code::Internal, "rolled back"),
        (43, Code::DeadlineExceeded, "timed out"),
    ] {
        for ids in [&[id][..], &[50, id]] {
            let status = call(address, ids).await.unwrap_err();
            assert!(status.code() == code && status.message().contains(words), "{ids:?}: {status:?}");
        }
    }
    assert_eq!(outside.query_scalar::<i32, _>(STORED, &[]).await.unwrap(), [10, 20, 30]);
}

#[tokio::test]
async fn grpc_web_is_treated_alike() {
    let (database, outside) = crate::watched_database(SCHEMA).await;
    let address = serve(&database.url()).await;
    for (id, status) in [(10, "grpc-status:0"), (11, "grpc-status: 9"), (12, "grpc-status: 13")] {
        let head = "POST /t/Unary HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\
            Content-Type: application/grpc-web+proto\r\nContent-Length: 7\r\n\r\n";
        let (mut socket, mut reply) = (tokio::net::TcpStream::connect(address).await.unwrap(), Vec::new());
        socket.write_all(&[head.as_bytes(), &[0, 0, 0, 0, 2, 8, id]].concat()).await.unwrap();
        socket.read_to_end(&mut reply).await.unwrap();
        let reply = String::from_utf8_lossy(&reply);
        let expected = ["HTTP/1.1 200", "content-type: application/grpc-web+proto", status];
        assert!(expected.iter().all(|words| reply.contains(words)), "{reply}");
    }
    assert_eq!(outside.query_scalar::<i32, _>(STORED, &[]).await.unwrap(), [10]);
}
