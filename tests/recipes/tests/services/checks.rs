//! The shops' own tests. They know only HTTP.

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::Request;
use futures_util::future::join_all;
use tower::ServiceExt;

pub const SCHEMA: &str = "
    CREATE TABLE items (id integer PRIMARY KEY, price integer NOT NULL, stock integer NOT NULL);
    CREATE TABLE orders (id serial PRIMARY KEY, item integer NOT NULL, total integer NOT NULL);
    INSERT INTO items VALUES (1, 30, 3), (2, 50, 0)";

pub struct Client(pub Router);

impl Client {
    /// The status and the body.
    async fn send(&self, method: &str, path: &str) -> String {
        let request = Request::builder().method(method).uri(path).body(Body::empty()).unwrap();
        let (head, body) = self.0.clone().oneshot(request).await.unwrap().into_parts();
        format!("{} {}", head.status.as_u16(), String::from_utf8_lossy(&to_bytes(body, 4096).await.unwrap()))
    }
}

pub async fn an_order_takes_its_stock(shop: Client) {
    assert_eq!(shop.send("POST", "/orders/1/2").await, "200 60");
    assert_eq!(shop.send("GET", "/report").await, "200 1 in stock, 1 ordered");
}

pub async fn an_order_that_fails_leaves_nothing(shop: Client) {
    assert_eq!(shop.send("POST", "/orders/1/4").await, "409 sold out");
    assert_eq!(shop.send("GET", "/report").await, "200 3 in stock, 0 ordered");
}

pub async fn a_basket_skips_what_is_sold_out(shop: Client) {
    assert_eq!(shop.send("POST", "/baskets/2/1").await, "200 [1]");
    assert_eq!(shop.send("GET", "/report").await, "200 2 in stock, 1 ordered");
}

pub async fn buyers_who_race_get_only_what_there_is(shop: Client) {
    let mut answers = join_all([(); 4].map(|()| shop.send("POST", "/orders/1/1"))).await;
    answers.sort();
    assert_eq!(answers, ["200 30", "200 30", "200 30", "409 sold out"]);
    assert_eq!(shop.send("GET", "/report").await, "200 0 in stock, 3 ordered");
}
