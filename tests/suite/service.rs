//! The example service, over real HTTP.

#[path = "../../examples/service/app.rs"]
mod app;
#[path = "../../examples/service/failure.rs"]
mod failure;
mod soak;

use axum::body::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::connect::HttpConnector;
use serde_json::{Value, json};

use crate::support::*;

on_every_engine!(
    a_get_copies_within_the_allowed_graph,
    a_patch_merges_or_conflicts,
    a_draft_lasts_across_requests_and_servers
);

#[derive(Clone)]
struct Client {
    http: hyper_util::client::legacy::Client<HttpConnector, Full<Bytes>>,
    root: String,
}

impl Client {
    async fn serving(url: &str) -> Self {
        let (router, listener) = (
            app::router(app::connect(url).await.unwrap()),
            tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(),
        );
        let root = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, router).into_future());
        Self {
            http: hyper_util::client::legacy::Client::builder(hyper_util::rt::TokioExecutor::new()).build_http(),
            root,
        }
    }

    async fn with_austen(t: &TestDb) -> Self {
        let client = Self::serving(&t.url).await;
        let created =
            client.send("POST /authors", json!({"id": 7, "name": "Austen", "books": [{"title": "Emma"}]})).await;
        assert_eq!(created, (201, json!({"id": 1, "version": 0})));
        client
    }

    async fn send(&self, line: &str, body: Value) -> (u16, Value) {
        let (method, path) = line.split_once(' ').unwrap();
        let request = axum::http::Request::builder().method(method).uri(format!("{}{path}", self.root));
        let response = self.http.request(request.body(Full::from(body.to_string())).unwrap()).await.unwrap();
        let status = response.status().as_u16();
        (status, serde_json::from_slice(&response.into_body().collect().await.unwrap().to_bytes()).unwrap_or_default())
    }

    async fn get(&self, path: &str) -> (u16, Value) {
        self.send(&format!("GET {path}"), Value::Null).await
    }
}

async fn a_get_copies_within_the_allowed_graph(t: TestDb) {
    let client = Client::with_austen(&t).await;
    let copy = json!({"id": 1, "version": 0, "books": [{"id": 1, "title": "Emma"}]});
    assert_eq!(client.get("/authors/1?graph=books%7Btitle%7D").await, (200, copy));
    let (_, whole) = client.get("/authors/1").await;
    assert!(whole["name"] == "Austen" && whole["updated"].is_string() && whole.get("royalties").is_none());
    for (graph, part) in [("royalties", "outside the allowed graph"), ("nmae", "name")] {
        let (status, body) = client.get(&format!("/authors/1?graph={graph}")).await;
        assert!(status == 400 && body["error"].as_str().unwrap().contains(part), "{status} {body}");
    }
    assert_eq!(client.get("/authors/2").await.0, 404);
}

async fn a_patch_merges_or_conflicts(t: TestDb) {
    let client = Client::with_austen(&t).await;
    let patch = json!({"id": 9, "version": 0, "name": "Jane", "royalties": 99, "books": [{"title": "Sanditon"}]});
    assert_eq!(client.send("PATCH /authors/1", patch.clone()).await, (200, json!({"id": 1, "version": 1})));
    assert_eq!(
        t.rows("SELECT name, royalties, title FROM author JOIN book ON author_id = author.id").await,
        ["Jane|0|Sanditon"]
    );
    assert_eq!(client.send("PATCH /authors/1", patch.clone()).await.0, 409);
    assert_eq!(client.send("PATCH /authors/2", patch).await.0, 404);
    assert_eq!(client.send("PATCH /authors/1", json!({"name": "Unversioned"})).await.0, 400);
    let retitled = json!({"books": client.get("/authors/1").await.1["books"]});
    assert_eq!(client.send("PATCH /authors/1", retitled).await.0, 400);
    assert_eq!(client.send("PATCH /authors/1", json!([1])).await.0, 400);
    assert_eq!(client.send("POST /authors", json!({"name": "Jane"})).await.0, 409);

    // Two clients replace the books that both have read.
    let books = |title: &str| json!({"version": 1, "books": [{"title": title}]});
    assert_eq!(client.send("PATCH /authors/1", books("First")).await.0, 200);
    assert_eq!(client.send("PATCH /authors/1", books("Second")).await.0, 409);
    assert_eq!(t.rows("SELECT title FROM book").await, ["First"]);
}

async fn a_draft_lasts_across_requests_and_servers(t: TestDb) {
    let (client, other) = (Client::with_austen(&t).await, Client::serving(&t.url).await);
    for id in [1, 2] {
        assert_eq!(client.send("POST /drafts", Value::Null).await, (201, json!({"id": id})));
        assert_eq!(
            client
                .send(&format!("PATCH /drafts/{id}/authors/1"), json!({"version": 0, "name": format!("Draft {id}")}))
                .await
                .0,
            200
        );
    }
    let (_, preview) = other
        .send("PATCH /drafts/1/authors/1", json!({"version": 0, "books": [{"id": 1}, {"title": "Sanditon"}]}))
        .await;
    assert!(preview["name"] == "Draft 1" && preview["books"][1]["title"] == "Sanditon", "{preview}");
    assert_eq!(client.get("/authors/1").await.1["name"], "Austen");

    assert_eq!(client.send("POST /drafts/1/commit", Value::Null).await.0, 204);
    assert_eq!(other.send("POST /drafts/1/commit", Value::Null).await.0, 404);
    assert_eq!(other.send("POST /drafts/2/commit", Value::Null).await.0, 409);
    assert_eq!((t.rows("SELECT name FROM author").await, t.count("book").await), (vec!["Draft 1".to_owned()], 2));
}
